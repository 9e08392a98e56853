"""Compiles an adapter's `to_state` and `to_action`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fhdp_mpc.adapters.inverse import inverse_of
from fhdp_mpc.compiler.evaluator import Evaluator
from fhdp_mpc.compiler.kernels import CompiledKernels
from fhdp_mpc.compiler.tracing import UntraceableError, trace
from fhdp_mpc.export.controller import Controller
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


class Maps(NamedTuple):
    """Those that an adapter has, and the sizes of what a step then takes and gives."""

    to_state: Map | None
    to_action: Map | None
    to_control: Map | None
    observation_size: int
    action_size: int


def maps_of(controller: Controller) -> Maps:
    adapter, shape, control = controller.adapter, controller.observation_shape, controller.control
    to_state = to_action = to_control = None
    taken, given = len(controller.observation), len(control)
    if adapter.to_state is not None:
        if shape is None:
            raise _refusal(
                "to_state",
                "the env's observations are not arrays, or this agent was saved without their "
                "shape and has to be made again with from_env",
            )
        to_state = compiled_map("to_state", adapter.to_state, shape, taken)
        taken = to_state.input_size
    if adapter.to_action is not None:
        to_action = compiled_map("to_action", adapter.to_action, control.shape, None)
        given = to_action.output_size
        if inverse := inverse_of(adapter):
            shape = np.shape(adapter.to_action(control.copy()))
            to_control = compiled_map("to_control", inverse, shape, len(control))
    return Maps(to_state, to_action, to_control, taken, given)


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
