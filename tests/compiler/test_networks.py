"""A compiled `Network` gives torch's values and derivatives."""

import numpy as np
import pytest

from fhdp_mpc import Network, rk4
from fhdp_mpc.compiler.seam import Curvature
from fhdp_mpc.problem.parameters import ParameterLayout, declared_shape
from tests.compiler.kernel_calls import derivatives_at, evaluate, sigma_at
from tests.compiler.test_matrices import assert_kernels_agree
from tests.compiler.tracing_checks import kernels_of

ACTIVATIONS = {
    "tanh": lambda nn: nn.Tanh(),
    "relu": lambda nn: nn.ReLU(),
    "silu": lambda nn: nn.SiLU(),
    "elu": lambda nn: nn.ELU(0.7),
    "gelu": lambda nn: nn.GELU(),
    "gelu by tanh": lambda nn: nn.GELU("tanh"),
    "softplus": lambda nn: nn.Softplus(2),
    "sigmoid": lambda nn: nn.Sigmoid(),
}


def random_network(*sizes, activation="tanh", seed=0):
    random = np.random.default_rng(seed)
    layers = [
        (random.normal(size=(outputs, inputs)) / inputs**0.5, random.normal(size=outputs) / 3)
        for inputs, outputs in zip(sizes, sizes[1:], strict=False)  # noqa: RUF007
    ]
    return Network(layers, activation=activation)


def laid_out(**values):
    layout = ParameterLayout({name: declared_shape(name, value) for name, value in values.items()})
    return layout, layout.table({name: layout.checked(name, values[name]) for name in values})[0]


@pytest.mark.parametrize("name", ACTIVATIONS)
def test_values_and_derivatives_are_torch_s(name):
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    nn, bend = torch.nn, ACTIVATIONS[name](torch.nn)
    inner = nn.Sequential(nn.Linear(37, 64), bend, nn.Identity())
    module = nn.Sequential(nn.Linear(5, 37, bias=False), bend, inner, nn.Linear(64, 3), bend)
    module = module.double().requires_grad_(False)
    layout, row = laid_out(gain=1.0, net=module)
    kernels = kernels_of(lambda x, u, p: p.net(x), 5, layout)
    scales = np.array([0, 0.1, 1, 1, 1, 3, 10, 100, 3000])[:, np.newaxis]
    points, weights = scales * np.random.default_rng(0).normal(size=(9, 5)), np.array([1, -2, 0.5])

    def assert_close(actual, tensor):
        np.testing.assert_allclose(actual, tensor.numpy(), rtol=1e-11, atol=1e-13)

    expected, zero = module(torch.tensor(points)), np.zeros(5)
    assert_close(evaluate(kernels, points, row), expected)
    assert_close(Network.from_torch(module)(points), expected)
    changes, _ = sigma_at(kernels, Curvature.NONE, zero, points, zero, zero, np.eye(3), row)
    assert_close(changes, expected)
    for point in map(torch.tensor, points):
        jacobian, hessian = derivatives_at(kernels, point.numpy(), weights, row, start=0.0)
        assert_close(jacobian, torch.autograd.functional.jacobian(module, point))
        score = lambda x: module(x) @ torch.tensor(weights)  # noqa: E731
        if point.any():  # at 0, ELU has two curvatures
            assert_close(hessian, torch.autograd.functional.hessian(score, point))


FROZEN = random_network(5, 9, 2, activation="gelu")
USES = {
    "in an ODE": lambda x, p: rk4(lambda y, v: p.net(np.sin(y)) - p.gain * y, dt=0.1)(x, [0]),
    "an ensemble": lambda x, p: np.mean([net(x) for net in p.nets], axis=0),
    "on rows": lambda x, p: p.net([x, x**2, np.ones(5), np.zeros(5)]).ravel(),
    "of one input": lambda x, p: p.scalar(x[0]) * p.scalar([x[1]]),
    "frozen": lambda x, p: FROZEN(x) * isinstance(FROZEN, Network),
    "by its layers": lambda x, p: np.tanh(p.net.layers[0][0] @ x + p.net.layers[0][1])[:4],
}


@pytest.mark.parametrize("name", USES)
def test_a_network_is_one_term_among_others(name):
    layout, row = laid_out(
        gain=0.3,
        net=random_network(5, 50, 16, 5, activation=["silu", "gelu_tanh"]),
        nets=[random_network(5, 20, 2, activation="softplus", seed=seed) for seed in range(3)],
        scalar=random_network(1, 1, 1),
    )
    assert_kernels_agree(USES[name], layout, row)
