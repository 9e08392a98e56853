"""`risk=`, against closed forms and against the closed loop itself."""

import pickle
from functools import partial
from statistics import NormalDist

import gymnasium as gym
import numpy as np
import pytest

import fhdp_envs
from fhdp_envs.rendering import style
from fhdp_mpc import MPCAgent, Observer, Problem, QuadraticCost, Rollout, Soft, Status, rollout

NOISE = 0.05
TANK = Problem(  # its goal lies beyond its limit
    dynamics=lambda x, u, p: 0.9 * x + p.gain * u + p.inflow,
    cost=QuadraticCost(goal=[2], state_weight=1, control_weight=0.01),
    state_size=1,
    control_size=1,
    horizon=6,
    control_bounds=(-2, 2),
    state_bounds=(-np.inf, 1),
    parameters={"gain": 0.5, "inflow": 0.0},
)
CART = Problem(
    dynamics=lambda x, u: np.array([x[0] + 0.1 * x[1] + 0.005 * u[0], x[1] + 0.1 * u[0]]),
    cost=QuadraticCost(goal=[2, 0], state_weight=[1, 0.1], control_weight=0.1),
    state_size=2,
    control_size=1,
    horizon=20,
    dt=0.1,
    control_bounds=(-3, 3),
    state_bounds=(-np.inf, [1, np.inf]),
)


def share_beyond(agent, steps, *, delay=0, sensing=0.0):
    random, x, sent, beyond = np.random.default_rng(0), 0.0, [0.0] * delay, 0
    for noise, misreading in random.standard_normal((steps, 2)).tolist():
        sent.append(agent.act(np.array([x + sensing * misreading]))[0])
        x = 0.9 * x + 0.5 * sent.pop(0) + NOISE * noise
        beyond += x > 1
    return beyond / steps


@pytest.mark.parametrize(("risk", "steps"), [(0.1, 1500), (0.01, 12_000)])
def test_a_plant_that_presses_on_a_limit_breaks_it_nearly_as_often_as_it_may(risk, steps):
    agent = MPCAgent(TANK, method="ddp", risk=risk, process_noise=NOISE)
    assert risk / 3 < share_beyond(agent, steps) <= risk


def test_noise_that_piles_up_against_weak_controls_is_counted():
    problem = TANK.replace(dynamics=lambda x, u: x + 0.025 * u, horizon=20)
    agent, x, beyond = MPCAgent(problem, method="ddp", risk=0.02, process_noise=NOISE), 0.8, 0
    for noise in np.random.default_rng(0).normal(0, NOISE, 8000):
        x += 0.025 * agent.act([x])[0] + noise
        beyond += x > 1
    assert 0.02 / 3 < beyond / 8000 <= 0.02


@pytest.mark.parametrize(("delay", "sensing"), [(3, 0.0), (0, 0.1), (2, 0.1)])
def test_a_delay_and_an_observers_error_are_counted(delay, sensing):
    observer = Observer(measurement_noise=sensing, process_noise=NOISE)
    agent = MPCAgent(TANK, method="ddp", risk=0.05, observer=observer, delay=delay)
    assert 0.05 / 3 < share_beyond(agent, 4000, delay=delay, sensing=sensing) <= 0.05


def test_an_estimates_error_is_counted_for_as_long_as_it_lasts():
    agent = MPCAgent(TANK, risk=0.01, process_noise=NOISE, estimate={"inflow": 0.12})
    x = TANK.step([0.5], agent.act([0.5]))
    assert agent.plan.deviations[1] == pytest.approx(np.hypot(0.12, NOISE), rel=0.01)
    assert 2.32 < (1 - x[0]) / 0.13 < 2.72
    for _ in range(10):
        x = TANK.step(x, agent.act(x))
    assert 2.32 < (1 - x[0]) / NOISE < 2.72


@pytest.mark.filterwarnings("ignore::fhdp_mpc.BlackBoxWarning")
@pytest.mark.parametrize("method", ["spdp", "udp", "ilqr", "cem", "black box", "scenarios"])
def test_every_method_keeps_the_margin_of_a_constraint_function(method):
    problem, options = TANK.replace(state_bounds=None, constraints=lambda x, u: x**2 - 1), {}
    if method == "black box":
        method, problem = "spdp", problem.replace(vectorized=True)
    if method == "scenarios":
        method, options = "ddp", {"scenarios": [{"inflow": -0.1}, {}]}
    agent, x = MPCAgent(problem, method=method, risk=0.01, process_noise=NOISE, **options), [0.0]
    for _ in range(3):
        x = TANK.step(x, agent.act(x))
        assert (1 - x[0]) / NOISE > 2.2
    assert (1 - x[0]) / NOISE < (8 if method == "cem" else 3.2)  # samples stop short of a limit


def test_a_margin_follows_a_plan_that_leaps_to_its_limit():
    problem = TANK.replace(state_bounds=None, constraints=lambda x, u: x**2 - 1)
    agent = MPCAgent(problem, method="ddp", risk=0.01, process_noise=NOISE)
    agent.set_parameters(goal=[0])
    agent.act([0])  # the constraint has no slope here, and so no margin
    agent.set_parameters(goal=[2])
    assert 2.2 < (1 - TANK.step([0], agent.act([0]))[0]) / NOISE < 3


def test_controls_with_less_room_need_a_wider_margin():
    ends = []
    for limits in ({}, {"control_bounds": (-0.5, 3)}, {"rate_bounds": (-0.1, 0.1)}):
        agent = MPCAgent(CART.replace(**limits), method="ddp", risk=0.01, process_noise=0.01)
        agent.act([0.7, 0])
        ends.append(1 - agent.plan.states[-1, 0])
    assert 0.023 < ends[0] < 0.9 * min(ends[1:])


def test_deviations_are_the_closed_loops_own():
    problem = CART.replace(state_bounds=None, control_bounds=None)
    problem = problem.replace(
        cost=QuadraticCost(goal=0, control_weight=0.1, state_weight=1, terminal_weight="lqr")
    )
    agent = MPCAgent(problem, method="ddp", risk=0.01, process_noise=[0.01, 0.03])
    agent.act([1, 0])
    plan, random, x = agent.plan, np.random.default_rng(0), np.zeros((20_000, 2))
    for deviation, gain in zip(plan.deviations, plan.gains, strict=False):
        assert deviation == pytest.approx(x.std(axis=0), rel=0.03)
        x = CART.dynamics(x.T, -gain @ x.T).T + random.normal(0, [0.01, 0.03], x.shape)
    plain = MPCAgent(problem, method="ddp")
    plain.act([1, 0])
    assert plain.plan.deviations is None


@pytest.mark.parametrize(
    "limits",
    [
        {"state_bounds": (0.9, 1)},
        {"state_bounds": None, "constraints": lambda x, u: [x[0] - 1, 30 * (0.9 - x[0])]},
    ],
)
def test_margins_that_leave_no_room_give_way_evenly(limits):
    for goal, end in ((2, 0.96), (0, 0.94)):
        agent = MPCAgent(TANK.replace(**limits), method="ddp", risk=0.01, process_noise=NOISE)
        agent.set_parameters(goal=[goal])
        for _ in range(3):
            assert TANK.step([0.95], agent.act([0.95])) == pytest.approx(end, abs=2e-3)
            assert "give way evenly" in agent.plan.message


def test_a_margin_that_is_out_of_reach_is_reported():
    agent = MPCAgent(CART, method="ddp", risk=0.01, process_noise=0.02)
    assert agent.act([0.99, 0]) == pytest.approx(-3)
    assert (agent.plan.status, agent.plan.constraint_violation) == (Status.STALLED, 0)
    assert "gives way on the margin of state_bounds, row 0" in agent.plan.message


def test_soft_limits_and_no_noise_get_no_margin():
    for problem, noise in ((TANK, 0), (TANK.replace(state_bounds=Soft((-9, 1), linear=9)), NOISE)):
        agent = MPCAgent(problem, method="ddp", risk=0.01, process_noise=noise)
        assert TANK.step([0.5], agent.act([0.5])) == pytest.approx(1, abs=1e-5)


def test_neither_reading_the_plan_nor_pickling_changes_the_next_action():
    agents = [MPCAgent(CART, method="ddp", risk=0.01, process_noise=0.02) for _ in range(2)]
    x, random = np.zeros(2), np.random.default_rng(0)
    for step in range(20):
        u = agents[0].act(x)
        assert agents[1].act(x) == u
        deviations = agents[1].plan.deviations
        if step % 8 == 7:
            agents[1] = pickle.loads(pickle.dumps(agents[1]))
            assert (agents[1].plan.deviations == deviations).all()
        x = CART.step(x, u) + random.normal(0, 0.02, 2)


@pytest.mark.parametrize("sensing", [0, 0.1])
def test_from_env_takes_the_envs_noises_and_a_rollout_keeps_the_tube(sensing, tmp_path):
    env = fhdp_envs.ProblemEnv(TANK, process_noise=NOISE, observation_noise=sensing)
    env = gym.wrappers.TimeLimit(env, 15)
    rollout(env, MPCAgent.from_env(env, method="ddp", risk=0.01), seed=0).save(tmp_path / "a.npz")
    played, variance = Rollout.load(tmp_path / "a.npz"), 1.0
    for _ in range(50):  # Kalman's
        variance = 0.81 * variance * sensing**2 / (variance + sensing**2) + NOISE**2
    assert played.plan_deviations[-1, 1] == pytest.approx(np.sqrt(variance), rel=0.02)
    assert (1 - played.plans[-1, 1]) / np.sqrt(variance) > NormalDist().inv_cdf(0.99)


@pytest.mark.parametrize("name", ["Pendulum", "CartPole", "Quadcopter", None])
def test_each_scene_draws_the_tube(name):
    make = partial(gym.make, f"fhdp/{name}-v0") if name else partial(fhdp_envs.ProblemEnv, CART)
    env, areas = make(render_mode="rgb_array").unwrapped, []
    env.reset(seed=0)
    plan = env.state + np.linspace(0, 1, 10)[:, np.newaxis]
    for deviation in (None, 0.05, 0.2):
        env.show_plan(plan, deviations=deviation and np.full(plan.shape, deviation))
        areas.append((env.render() == style.TUBE).all(axis=2).sum())
    assert areas[0] + 50 < areas[1] < areas[2]
    with pytest.raises(ValueError, match="one for each state"):
        env.show_plan(plan, deviations=plan[1:])


@pytest.mark.parametrize("sensing", [0, 0.05])
def test_a_safety_filter_keeps_the_same_promise(sensing):
    plant = fhdp_envs.ProblemEnv(TANK, process_noise=NOISE, observation_noise=sensing)
    env = fhdp_envs.SafetyFilter(plant, risk=0.1)
    env.reset(seed=0)
    env = pickle.loads(pickle.dumps(env))
    levels = np.array([env.step(np.ones(1, np.float32))[4]["state"] for _ in range(150)])
    assert 0.1 / 5 < np.mean(levels > 1) <= 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk": 0.01}, "needs to know the noise"),
        ({"process_noise": 0.1}, "there is no risk"),
        ({"risk": 0.99, "process_noise": 0.1}, "for 1%, that is 0.01"),
        ({"risk": 0, "process_noise": 0.1}, "above 0"),
        ({"risk": 0.1, "process_noise": -1}, "standard deviations"),
        ({"risk": 0.1, "process_noise": [1, 2, 3]}, "one number or 2"),
        ({"risk": 0.1, "process_noise": np.eye(2)}, "not a covariance"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        MPCAgent(CART, **options)
