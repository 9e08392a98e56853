"""`MPCLayer` against `solve`, a barrier's closed form and torch's own check of gradients."""

import copy
import pickle

import numpy as np
import pytest

from fhdp_mpc import Network, Problem, QuadraticCost, solve
from tests.learning.random_problems import problem_with, random_values

torch = pytest.importorskip("torch")
from fhdp_mpc.learning import MPCLayer  # noqa: E402

PROBLEM = problem_with("all")
STARTS = torch.tensor(np.array([random_values(seed)[0] for seed in range(4)]))


def leaf(value):
    return torch.tensor(np.array(value, float), requires_grad=True)


def scalar(dynamics=lambda x, u, p: x + u, **arguments):
    usual = {"cost": QuadraticCost(), "state_size": 1, "control_size": 1, "horizon": 1}
    return Problem(dynamics=dynamics, **usual | arguments)


@pytest.mark.parametrize("method", ["ddp", "spdp"])
def test_each_row_is_what_solve_gives(method):
    rows = [random_values(seed)[1] | {"control_bounds": (-0.3, 0.2 + seed)} for seed in range(4)]
    rows[0]["control_bounds"] = (-0.3, np.inf)
    given = {
        name: leaf([getattr(row[name], "rows", row[name]) for row in rows]) for name in rows[0]
    }
    bounds = given.pop("control_bounds")
    layer = MPCLayer(PROBLEM, method=method, threads=3)
    plans = layer(STARTS, control_bounds=(-0.3, bounds[:, 1]), **given)
    (plans.states.sum() + plans.cost.sum()).backward()
    assert plans.converged.all()
    for index, row in enumerate(rows):
        solution = solve(PROBLEM, STARTS[index], parameters=row, method="ddp")
        assert plans.controls[index].detach() == pytest.approx(solution.controls, abs=1e-5)
        assert plans.cost[index].item() == pytest.approx(solution.cost, rel=1e-7)
        gradient = solution.gradient(states=np.ones_like(solution.states), cost=1)
        assert bounds.grad[index, 1] == pytest.approx(gradient["control_bounds"][1].sum(), abs=1e-6)
        for name, each in given.items():
            assert each.grad[index] == pytest.approx(gradient[name], abs=1e-6)


@pytest.mark.parametrize("smoothing", [0, 0.01])
def test_gradcheck(smoothing):
    layer, values = MPCLayer(PROBLEM, smoothing=smoothing, threads=1), random_values(0)[1]
    names = ("rate", "goal", "state_weight", "control_weight")

    def plans(starts, high, last, *rest):
        given = dict(zip(names, rest, strict=True))
        result = layer(starts, state_bounds=(-0.3, high), previous_control=last, **given)
        assert result.converged.all()
        return result.states[:, -1], result.controls[:, 0], result.cost

    inputs = (STARTS[:2].numpy(), [0.3, 0.2], [0.05, 0.1], *(values[name] for name in names))
    assert torch.autograd.gradcheck(plans, tuple(map(leaf, inputs)), atol=1e-6, rtol=1e-5)


def test_smoothing_is_a_barrier():
    """½ u² + ½ (x + u)² − τ log(1 − u) is least where 2u + x + τ / (1 − u) = 0."""
    problem, starts = scalar(control_bounds=(None, 1)), leaf([[-9.0], [-2.0], [0.0]])
    controls = MPCLayer(problem, smoothing=0.1)(starts).controls[:, 0]
    assert (2 * controls + starts + 0.1 / (1 - controls)).abs().max() < 1e-9
    controls.sum().backward()
    assert torch.allclose(starts.grad, -1 / (2 + 0.1 / (1 - controls) ** 2))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rows_that_fail_are_flagged_and_give_no_gradient(dtype):
    problem = scalar(
        lambda x, u, p: x + np.sqrt(p.gain) * u,
        parameters={"gain": 1.0},
        control_bounds=(-1, 1),
        state_bounds=(-2, 2),
    )
    starts = torch.tensor(
        [[1], [np.nan], [9], [1], [1], [1], [1e30]], dtype=dtype, requires_grad=True
    )
    gain, weight = leaf([1, 1, 1, -1, np.inf, 1, 1]), leaf([1, 1, 1, 1, 1, -1, 1])
    shared = leaf(1)
    plans = MPCLayer(problem)(starts, gain=gain, control_weight=weight, state_weight=shared)
    assert plans.converged.tolist() == [True] + [False] * 6
    assert all(each.dtype == dtype and each.isfinite().all() for each in plans[:3])
    plans.controls.sum().backward()
    assert starts.grad.ravel().tolist() == pytest.approx([-0.5] + [0] * 6)
    assert not (gain.grad[1:].any() or weight.grad[1:].any())
    assert shared.grad.item() == pytest.approx(-0.25)


def test_a_warm_start_keeps_to_its_optimum_and_calls_do_not_disturb_each_other():
    """The cost has a well on either side of 0, and a cold start falls into the right one."""
    problem = scalar(
        cost=lambda x, u, p: (u[0] ** 2 - p.well**2) ** 2 - x[0] * u[0], parameters={"well": 1.0}
    )
    layer, well = MPCLayer(problem), leaf(1.0)
    first = layer([[0.0]], well=well, initial_controls=[[-2.0]])
    assert layer([[0.01]], well=1.1).controls.item() == pytest.approx(-1.1, abs=0.01)
    assert torch.autograd.grad(first.controls.sum(), well)[0].item() == pytest.approx(-1)
    layer.reset()
    assert layer([[0.01]], well=1.1).controls.item() == pytest.approx(1.1, abs=0.01)


def test_a_module_is_trained_as_the_dynamics():
    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.Linear(1, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))
    parameters = {"net": Network.from_torch(module)}
    problem = scalar(lambda x, u, p: p.net(x) + u, parameters=parameters)
    starts = torch.tensor([[0.3], [-1.0]])
    found = torch.autograd.grad(
        MPCLayer(problem)(starts, net=module).controls.sum(), module.parameters()
    )
    exact = torch.autograd.grad((-module(starts) / 2).sum(), module.parameters())
    assert all(torch.allclose(*pair, atol=1e-6) for pair in zip(found, exact, strict=True))


def test_it_survives_pickling_and_copying_within_a_model():
    model = torch.nn.ModuleList([MPCLayer(scalar(control_bounds=(-1, 1)), smoothing=0.1)])
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert twin[0]([[5.0]]).controls == model[0]([[5.0]]).controls


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"x0": STARTS[0]}, r"Give \(B, 3\)"),
        ({"rat": 1.0}, "Did you mean 'rate'"),
        ({"goal": torch.ones(5, 3)}, "with or without a leading 4"),
        ({"state_weight": -torch.ones(4)}, "not positive"),
        ({"control_bounds": 1.0}, "must be a pair"),
    ],
)
def test_bad_input_is_named(given, said):
    with pytest.raises((TypeError, ValueError), match=said):
        MPCLayer(PROBLEM)(**{"x0": STARTS} | given)


def test_a_sampling_method_is_refused():
    with pytest.raises(ValueError, match="sampling method"):
        MPCLayer(PROBLEM, method="cem")
