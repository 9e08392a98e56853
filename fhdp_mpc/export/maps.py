"""Compiles an adapter's `to_state` and `to_action`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fhdp_mpc.compiler.evaluator import Evaluator
from fhdp_mpc.compiler.kernels import CompiledKernels
from fhdp_mpc.compiler.tracing import UntraceableError, trace
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.problem.parameters import ParameterLayout

_SAMPLE_SPREADS = (0.1, 0.1, 1.0, 1.0, 1.0, 10.0, 10.0)


class Map(NamedTuple):
    """A `values` kernel. It works in float64, and `is_single` if the function gives float32."""

    symbol: str
    text: str
    input_size: int
    output_size: int
    is_single: bool


def compiled_map(
    name: str, function: Callable[[Any], Any], shape: tuple[int, ...], size: int | None
) -> Map:
    """`function` takes an array of that shape, and gives `size` numbers or any count of them."""

    def flat(x: Any) -> Any:
        return np.ravel(function(x.reshape(shape) if shape else x[0]))

    count = math.prod(shape)
    user = UserFunction(name, flat, size, takes_control=False)
    try:
        expression = trace(user, count, 0, ParameterLayout({}), widen=True)
    except UntraceableError as error:
        where = "" if error.filename == __file__ else f"at {error.filename}:{error.lineno}, "
        raise _refusal(name, where + error.reason.partition("; ")[0].rstrip(".")) from error
    kernels = CompiledKernels(expression, count)
    evaluate, random, results = Evaluator(kernels, count, 0), np.random.default_rng(0), []
    for spread in _SAMPLE_SPREADS:
        point = spread * random.standard_normal(count)
        with np.errstate(all="ignore"):
            try:
                results.append(flat(point.copy()))
            except (ValueError, ArithmeticError):  # outside its domain
                continue
        if not np.allclose(evaluate(point, np.zeros(0)), results[-1], 1e-3, 1e-5, equal_nan=True):
            raise _refusal(name, "its compiled form gives other numbers")
    is_single = any(each.dtype == np.float32 for each in results)
    return Map(f"kernel.{name}", kernels.values_text(), count, kernels.size, is_single)


def _refusal(name: str, reason: str) -> ValueError:
    return ValueError(
        f"The adapter's {name} cannot be compiled, so it cannot be exported: {reason}. "
        "Write it with NumPy or math alone; or export MPCAgent(agent.problem), which takes "
        "states and gives controls."
    )
