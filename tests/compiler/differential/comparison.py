"""Compiles a batch of random expressions as one function, and compares it with NumPy."""

import random
from collections import Counter

import numpy as np

from fhdp_mpc.compiler.kernels import CompiledKernels
from fhdp_mpc.compiler.seam import Curvature
from fhdp_mpc.problem.parameters import ParameterLayout
from tests.compiler.differential import expressions
from tests.compiler.differential.reference import Bounded, Dual, primal
from tests.compiler.kernel_calls import derivatives_at, evaluate, sigma_at
from tests.compiler.tracing_checks import traced

BATCH = 25
_SLACK = 10  # on the reference's bounds
_NEGLIGIBLE_DERIVATIVE = 1e-30


def compare(seed):
    """The differences in one batch, as text, and how many numbers of each kind were compared."""
    draw = random.Random(seed)
    trees = [expressions.random_tree(draw, draw.randint(1, 4)) for _ in range(BATCH)]
    points = np.stack([expressions.random_points(draw) for _ in trees], axis=1)
    parameters = np.array([draw.choice(expressions.SPECIAL) for _ in trees])
    direction = np.array([draw.uniform(0.5, 1), draw.uniform(-0.4, -0.1)])
    findings, counts = [], Counter()
    with np.errstate(all="ignore"):
        results = _compiled_results(trees, points, parameters, direction, sigma=seed % 4 == 0)
        for index, tree in enumerate(trees):
            case = tree, points[:, index], parameters[index], direction
            actual = {kind: each[:, index] for kind, each in results.items()}
            wrong = _differences(actual, expressions.outcome(*case), counts)
            if wrong:  # on some processors, NumPy rounds otherwise than the C library
                other = expressions.outcome(*case, by_c_library=True)
                wrong = {
                    key: wrong[key]
                    for key in _differences(actual, other, Counter())
                    if key in wrong
                }
            for (kind, row), expected in list(wrong.items())[:1]:
                text = expressions.source(tree, {name: name for name in "abc"})
                a, b = points[row, index].tolist()
                findings.append(
                    f"seed {seed}: the {kind} of {text} at a={a}, b={b}, c={parameters[index]} "
                    f"is {actual[kind][row]}, not {expected}"
                )
    return findings, counts


def _compiled_results(trees, points, parameters, direction, *, sigma):
    """Each expression has inputs of its own, so that they share no nodes."""
    size = len(trees)
    texts = [
        expressions.source(tree, {"a": f"x[{2 * i}]", "b": f"x[{2 * i + 1}]", "c": f"p.c[{i}]"})
        for i, tree in enumerate(trees)
    ]
    function = eval(f"lambda x, u, p: [{', '.join(texts)}]", dict(expressions.NAMESPACE))
    layout = ParameterLayout({"c": (size,)})
    kernels = CompiledKernels(
        traced(function, states=2 * size, controls=0, layout=layout), 2 * size
    )
    rows, own, zeros = points.reshape(len(points), -1), np.arange(size), np.zeros(size)
    slopes, bends = [], []
    for row in rows:
        jacobian, hessian = derivatives_at(kernels, row, np.ones(size), parameters, start=0.0)
        slopes.append(jacobian.reshape(size, size, 2)[own, own] @ direction)
        bends.append(hessian.reshape(size, 2, size, 2)[own, :, own] @ direction @ direction)
    results = {
        "value": evaluate(kernels, rows, parameters),
        "slope": np.array(slopes),
        "curvature": np.array(bends),
    }
    if sigma:
        rest = np.full((1, 2 * size), -0.0), zeros, zeros, np.eye(size), parameters
        changes = [sigma_at(kernels, Curvature.NONE, row, *rest)[0][0] for row in rows]
        results["sigma point"] = np.array(changes)
    return results


def _differences(actual, outcome, counts):
    twin = outcome.twin
    is_dual = isinstance(twin, Dual)
    value = Bounded(outcome.plain, primal(twin).error)
    claims = {
        "value": value,
        "sigma point": value,
        "slope": primal(twin.change) if is_dual else Bounded(0),
        "curvature": primal(twin.change.change) if is_dual else Bounded(0),
    }
    wrong = {}
    for kind, got in actual.items():
        expected = np.broadcast_to(claims[kind].value, got.shape).astype(float)
        allowed = _SLACK * claims[kind].error
        claimed = (allowed < 1e308) & np.isfinite(value.error)
        if claims[kind] is not value:
            claimed = claimed & np.isfinite(expected) & np.isfinite(outcome.plain)
            allowed = allowed + _NEGLIGIBLE_DERIVATIVE
        both_nan = np.isnan(got) & np.isnan(expected)
        agrees = (got == expected) | both_nan | (np.abs(got - expected) <= allowed)
        counts[kind] += int(np.broadcast_to(claimed, got.shape).sum())
        wrong |= {(kind, row): expected[row] for row in np.flatnonzero(claimed & ~agrees)}
    return wrong
