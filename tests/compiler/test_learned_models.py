"""A `Network` in a problem: with every method, as a black box, after pickling, with new weights."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

from fhdp_mpc import MPCAgent, Network, Problem, QuadraticCost, rk4, solve
from fhdp_mpc.compiler import machine
from fhdp_mpc.problem.errors import BlackBoxWarning, ShapeError
from tests.compiler.test_networks import random_network

NET, OTHER = (random_network(3, 12, 2, seed=seed) for seed in (0, 1))
START = np.array([1.0, -0.5])


def learned(x, u, p):
    return p.net(np.concatenate([x, u], axis=-1)) - x


def problem_with(net=NET, ode=learned, **changes):
    return Problem(
        dynamics=rk4(ode, dt=0.2),
        cost=QuadraticCost(control_weight=0.1),
        state_size=2,
        control_size=1,
        horizon=12,
        parameters={"net": net},
        **changes,
    )


@pytest.fixture(scope="module")
def optimum():
    """By SciPy, on the same layers written out in NumPy."""
    from scipy.optimize import minimize

    (first, first_bias), (last, last_bias) = NET.layers
    step = rk4(
        lambda x, u: last @ np.tanh(first @ np.r_[x, u] + first_bias) + last_bias - x, dt=0.2
    )

    def cost(controls):
        x, total = START, 0.1 * controls @ controls + START @ START
        for control in controls:
            x = step(x, [control])
            total += x @ x
        return total / 2

    return minimize(cost, np.zeros(12)).fun


@pytest.mark.parametrize("method", ["spdp", "ddp", "ilqr", "udp"])
def test_every_method_reaches_the_optimum(method, optimum):
    assert solve(problem_with(), START, method=method).cost == pytest.approx(optimum, rel=1e-4)


def test_a_black_box_gets_the_network(optimum):
    assert solve(problem_with(vectorized=True), START).cost == pytest.approx(optimum, rel=1e-4)
    with pytest.warns(BlackBoxWarning, match="eigvalsh"):
        hidden = problem_with(
            ode=lambda x, u, p: learned(np.linalg.eigvalsh([[[x[0]]], [[x[1]]]])[:, 0], u, p)
        )
        assert solve(hidden, START, method="ilqr").cost == pytest.approx(optimum, rel=1e-4)


def test_a_learned_terminal_value():
    """With x' = x + u, a cost of ½u² and a terminal value of 3x, the best control is −3."""
    value = Network([([[1.0], [-1.0]], [0, 0]), ([[3.0, -3.0]], [0])], activation="relu")
    problem = Problem(
        dynamics=lambda x, u: x + u,
        cost=lambda x, u: u**2 / 2,
        terminal_cost=lambda x, p: p.value(x),
        state_size=1,
        control_size=1,
        horizon=1,
        parameters={"value": value},
    )
    assert solve(problem, [1]).controls.item() == pytest.approx(-3, abs=1e-4)


def test_new_weights_need_no_recompiling(monkeypatch):
    expected = MPCAgent(problem_with(OTHER)).act(START)
    agent = MPCAgent(problem_with())
    monkeypatch.setattr(machine, "assemble", None)
    monkeypatch.setattr("fhdp_mpc.compiler.build.trace", None)
    assert abs(agent.act(START) - expected) > 0.1
    agent.set_parameters(net=OTHER)
    agent.reset()
    assert agent.act(START) == pytest.approx(expected, abs=1e-3)


def test_a_pickled_agent_keeps_its_new_weights():
    agent = MPCAgent(problem_with([NET, NET], lambda x, u, p: p.net[1](np.r_[x, u]) - x))
    agent.set_parameters(net=[NET, OTHER])
    agent.act(START)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(agent)).act(START), agent.act(START))


def test_a_torch_module_is_copied_and_its_pickle_needs_no_torch():
    nn = pytest.importorskip("torch").nn
    module = nn.Sequential(nn.Linear(3, 8), nn.GELU(), nn.Linear(8, 2))
    problem = problem_with(module)
    before = problem.step(START, [1])
    module[0].weight.data *= 2
    np.testing.assert_array_equal(problem.step(START, [1]), before)
    assert b"torch" not in pickle.dumps(problem)
    assert (problem.replace(parameters={"net": module}).step(START, [1]) != before).all()


def test_torch_is_never_imported():
    script = (
        "import sys, fhdp_mpc; fhdp_mpc.Network([([[1]], [0])])(1); print('torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


def test_other_torch_layers_are_refused():
    nn = pytest.importorskip("torch").nn

    class Residual(nn.Sequential):
        def forward(self, h):
            return h + super().forward(h)

    hooked = nn.Linear(2, 2)
    hooked.register_forward_hook(lambda module, inputs, output: 2 * output)
    for part, message in [
        (nn.LayerNorm(2), "cannot hold a LayerNorm"),
        (Residual(nn.Linear(2, 2)), "cannot hold a Residual"),
        (nn.Sequential(nn.Tanh(), nn.ReLU()), "does not follow a Linear"),
        (hooked, "forward hook"),
    ]:
        with pytest.raises(ValueError, match=message):
            problem_with(nn.Sequential(nn.Linear(3, 2), part))


@pytest.mark.parametrize(
    ("act", "error", "message"),
    [
        (lambda: Network([]), ValueError, "at least one layer"),
        (lambda: Network(3), TypeError, "pairs"),
        (lambda: Network([(np.ones((3, 2)), np.ones(2))]), ValueError, r"\(outputs, inputs\)"),
        (lambda: Network(NET.layers[::-1]), ValueError, "takes 3 inputs"),
        (lambda: Network([([[np.nan]], [0])]), ValueError, "W of layer 0 contains NaN"),
        (lambda: Network(NET.layers, activation="rleu"), ValueError, "relu"),
        (lambda: Network(NET.layers, activation=["elu"] * 3), ValueError, "lists 3 for 2"),
        (lambda: Network.from_torch(NET), TypeError, "Sequential"),
        (lambda: problem_with([NET, 1.0]), TypeError, "networks alone"),
        (lambda: solve(problem_with(random_network(4, 2)), START), ShapeError, "Give it 4"),
    ],
)
def test_bad_networks(act, error, message):
    with pytest.raises(error, match=message):
        act()


@pytest.mark.parametrize("value", [random_network(3, 12, 2, activation="relu"), [NET], 1.0])
def test_only_the_weights_can_change(value):
    with pytest.raises((TypeError, ValueError), match=r"net is a Network\(3, 12 tanh, 2\)"):
        MPCAgent(problem_with()).set_parameters(net=value)


def test_layers_too_wide_for_the_stack_run_as_a_black_box():
    with pytest.warns(BlackBoxWarning, match="MAX_SCRATCH"):
        MPCAgent(problem_with(random_network(3, 20_000, 2)))
