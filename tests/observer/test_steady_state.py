import pickle
import warnings

import numpy as np
import pytest
from scipy.optimize import fsolve

from fhdp_mpc import MPCAgent, Problem, QuadraticCost, Schedule, Soft, SteadyState, rk4, solve

pytestmark = pytest.mark.filterwarnings("error")


def tanks(x, u, p):
    """Two in a row. At rest the flow is u + leak, and the levels are its square over each gap's."""
    between, out = 0.5 * np.sqrt(x[0]), 0.4 * np.sqrt(x[1])
    return [u[0] + p.leak - between, between - out]


def cascade(goal=None, terminal_weight=None, **changes):
    goal = goal or SteadyState(outputs=[1], setpoint=1.0)
    arguments = {
        "dynamics": rk4(tanks, dt=0.5),
        "cost": QuadraticCost(goal=goal, terminal_weight=terminal_weight),
        "control_bounds": (0.05, 0.8),
        "parameters": {"leak": 0.0},
    }
    return Problem(**arguments | changes, state_size=2, control_size=1, horizon=12)


PLAIN = cascade()


def leaking(leak):
    return cascade(cost=QuadraticCost(), parameters={"leak": leak})


def resting(flow, leak=0.0):
    return pytest.approx([(flow / 0.5) ** 2, (flow / 0.4) ** 2, flow - leak], rel=1e-6)


def goals(holder):
    return np.r_[holder.parameters["goal"], holder.parameters["control_goal"]]


def run(agent, steps, plant=None, state=(0.5, 0.5)):
    for _ in range(steps):
        state = (plant or agent.problem).step(state, agent.act(state))
    return state


STEP = rk4(tanks, dt=0.5)
VARIANTS = {
    "plain": {},
    "rates": {"rate_weight": 0.1},
    "lqr": {"terminal_weight": "lqr"},
    "function": {"goal": SteadyState(outputs=lambda x: x[1] ** 3, setpoint=1.0)},
    "black box": {
        "dynamics": lambda x, u, p: np.array([STEP(*z, p) for z in zip(x, u, strict=True)]),
        "vectorized": True,
    },
}


@pytest.mark.parametrize("name", VARIANTS)
def test_the_goal_follows_an_estimate_and_leaves_no_offset(name):
    problem = cascade(**VARIANTS[name])
    assert goals(problem) == resting(0.4)
    agent = MPCAgent(problem, method="ilqr", estimate={"leak": 0.1}, restarts=0)
    state = run(agent, 60, leaking(-0.1))
    assert goals(agent) == resting(0.4, agent.parameters["leak"])
    assert state[1] == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("method", ["spdp", "ddp", "udp"])
def test_solve_plans_as_for_the_same_fixed_goal(method):
    fixed = cascade(cost=QuadraticCost(goal=[0.64, 1], control_goal=0.4))
    plans = [solve(each, [0.5, 0.5], method=method) for each in (PLAIN, fixed)]
    assert plans[0].controls == pytest.approx(plans[1].controls, abs=1e-6)


def test_a_setpoint_out_of_reach_gives_the_nearest_equilibrium_and_says_so():
    agent = MPCAgent(PLAIN, method="ddp")
    state = run(agent, 2)
    for setpoint, flow in ((9, 0.8), (2.25, 0.6), (0.001, 0.05)):
        agent.set_parameters(setpoint=setpoint)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            state = run(agent, 3, state=state)
        assert goals(agent) == resting(flow)
        assert goals(agent.problem.replace(parameters={"setpoint": setpoint})) == resting(flow)
        assert len(caught) == ("out of reach" in agent.plan.message) == (flow != 0.6)
    assert caught[0].filename == __file__


def test_bounds_that_are_set_move_the_goal_but_soft_ones_do_not():
    agent = MPCAgent(PLAIN, method="ddp")
    agent.set_parameters(state_bounds=(0, [0.36, 5]))
    with pytest.warns(UserWarning, match="out of reach"):
        agent.act([0.3, 0.3])
    assert goals(agent) == resting(0.3)
    soft = MPCAgent(cascade(state_bounds=Soft((0, [0.36, 5]), linear=1)), method="ddp")
    soft.act([0.3, 0.3])
    assert goals(soft) == resting(0.4)


def test_a_plant_with_no_equilibrium_says_so():
    problem = Problem(
        dynamics=lambda x, u: x + 1 - u,
        cost=QuadraticCost(goal=SteadyState(outputs=[0], setpoint=2)),
        state_size=1,
        control_size=1,
        horizon=3,
        control_bounds=(0, 0.5),
    )
    for _ in range(2):
        with pytest.warns(UserWarning, match="no equilibrium"):
            plan = solve(problem, [2.0])
    assert plan.controls == pytest.approx(0.5)


def test_a_scheduled_setpoint_is_seen_ahead():
    flows = np.repeat([0.4, 0.6], [5, 3])
    levels = np.column_stack([(flows / 0.5) ** 2, (flows / 0.4) ** 2])
    scheduled = cascade(SteadyState(outputs=[1], setpoint=Schedule(levels[:, 1])))
    fixed = cascade(cost=QuadraticCost(goal=Schedule(levels), control_goal=Schedule(flows)))
    ends = [run(MPCAgent(each, method="ddp", tolerance=1e-9), 4) for each in (scheduled, fixed)]
    assert ends[0] == pytest.approx(ends[1], abs=1e-6)


@pytest.mark.parametrize("units", [(1e-6, 1e4, 1e3), (1e5, 1e-5, 1e-7)])
def test_units_do_not_matter(units):
    x, u = np.array(units[:2]), units[2]
    goal = SteadyState(outputs=[1], setpoint=x[1])
    problem = cascade(
        dynamics=rk4(lambda state, flow, p: x * np.array(tanks(state / x, flow / u, p)), dt=0.5),
        cost=QuadraticCost(goal=goal, state_weight=x**-2, control_weight=u**-2),
        control_bounds=(0.05 * u, 0.8 * u),
    )
    agent = MPCAgent(problem, method="ddp")
    agent.act(0.5 * x)
    assert goals(agent) / units == resting(0.4)
    agent.set_parameters(setpoint=2.25 * x[1], leak=0.1)
    assert goals(agent) / units == resting(0.6, 0.1)


def test_the_reactors_temperature_is_found_with_no_guess():
    from examples.no_offset import problem, reactor

    p = problem._parts.parameters_at(0)
    root = fsolve(lambda v: reactor([0.878, v[0], 0.659], v[1:], p), [324, 300, 0.1], xtol=1e-12)
    assert goals(problem) == pytest.approx([0.878, root[0], 0.659, *root[1:]], rel=1e-6)


def test_a_copy_goes_on_alike():
    agent = MPCAgent(PLAIN, method="ddp", estimate={"leak": 0.1})
    agent.set_parameters(setpoint=2.0)
    state = run(agent, 5, leaking(0.1))
    twin = pickle.loads(pickle.dumps(agent))
    assert twin.act(state) == pytest.approx(agent.act(state), abs=1e-9)


def test_bad_goals_are_refused():
    with pytest.raises(ValueError, match="from 0 to 1"):
        cascade(SteadyState(outputs=[2], setpoint=1))
    with pytest.raises(ValueError, match="setpoint has shape"):
        cascade(SteadyState(outputs=[1], setpoint=[1, 2]))
    with pytest.raises(TypeError, match="a setpoint for each output"):
        cascade(SteadyState(outputs=lambda x: x, setpoint=1))
    with pytest.raises(ValueError, match="Set the parameter setpoint"):
        MPCAgent(PLAIN).set_parameters(goal=[1, 1])
