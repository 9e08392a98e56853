"""Compile a problem's function if that gives the same numbers; else run it as a black box."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from fhdp_mpc.compiler.evaluator import Evaluator
from fhdp_mpc.compiler.graph import Expression
from fhdp_mpc.compiler.interpreter import interpret
from fhdp_mpc.compiler.kernels import CompiledKernels
from fhdp_mpc.compiler.machine import LIBRARY_FUNCTIONS
from fhdp_mpc.compiler.repeatability import check_keeps_no_state
from fhdp_mpc.compiler.staleness import Staleness
from fhdp_mpc.compiler.tracing import UntraceableError, trace
from fhdp_mpc.compiler.tracing.errors import definition
from fhdp_mpc.compiler.tracing.tape import Reads
from fhdp_mpc.compiler.vectors import ScratchError
from fhdp_mpc.problem.errors import BlackBoxWarning, ShapeError
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.problem.integrators import Integrator, Radau
from fhdp_mpc.problem.problem import GOALS, Problem
from fhdp_mpc.problem.validation import Array

MAX_ELEMENTARY = 4_000
MAX_JACOBIAN = 40_000
# Each of these becomes dozens of instructions.
_ELEMENTARY = frozenset((*LIBRARY_FUNCTIONS, "expit"))
# How far the sample points lie from the goal.
_SAMPLE_SPREADS = (0.0, 0.1, 0.1, 1.0, 1.0, 1.0, 3.0, 3.0)
_FEW_SUBSTEPS = 4
# These mean that a function is broken, rather than asked about a point outside its domain.
_MISTAKES = (ShapeError, AttributeError, IndexError, NameError, TypeError)


def compile_once(
    problem: Problem, function: UserFunction, compiled: dict[str, Any] | None = None
) -> CompiledKernels | int:
    """The kernels of a function of the problem's z and p, or for a black box its result's size.

    They are kept in `compiled`, which is by default the problem's own.
    """
    compiled = problem._parts.compiled if compiled is None else compiled
    if function.name not in compiled:
        compiled.setdefault(function.name, _compile(problem, function))
    return compiled[function.name]


def _compile(problem: Problem, function: UserFunction) -> CompiledKernels | int:
    """The compiled kernels, or for a black box the size of its result."""
    if function.vectorized:
        return problem.state_size
    n, s, reads = problem.state_size, problem.control_size, Reads()
    retrace = partial(trace, function, n, s, problem._parts.layout, reads)
    try:
        expression = retrace()
        _check_size(function, expression, n + s)
        kernels = CompiledKernels(expression, n + s)
        kernels.check_scratch()
    except UntraceableError as error:
        reason, place = error.reason, (error.filename, error.lineno)
    except (ScratchError, ShapeError) as error:  # a shape that is truly wrong raises again below
        reason, place = str(error), definition(function.function)
    else:
        if _is_faithful(problem, function, kernels):
            check = Staleness(function.function, expression, retrace, reads)
            problem._parts.staleness_checks[function.name] = check
            return kernels
        reason = "its compiled form gives other numbers, as if it were random or kept state"
        place = definition(function.function)
    samples, p = list(_samples(problem, function)), problem._parts.parameters_at(0)
    check_keeps_no_state(function.name, lambda z: function(z[:n], z[n:], p), samples)
    size = len(samples[0][1]) if samples else function.size
    assert size is not None  # `_samples` raises where it cannot find the size
    is_backward = function.name == "backward_dynamics"
    shares_warning = is_backward and problem._parts.arguments[function.name] is None  # it is rk4's
    if not shares_warning and function.name not in GOALS:  # a goal is seldom worked out
        _warn(function, reason, *place)
    return size


def _check_size(function: UserFunction, expression: Expression, point_size: int) -> None:
    """Refuse a graph that is within the tracer's limits, yet would take minutes to compile."""
    graphs = expression.graph.with_bodies()
    # A whole power is a few products.
    powers = ((graph, node) for graph in graphs for node in graph.nodes if node.operation == "pow")
    wholes = (graph.value(node.operands[1]) for graph, node in powers)
    cheap = sum(each is not None and each.is_integer() for each in wholes)
    count = sum(node.operation in _ELEMENTARY for graph in graphs for node in graph.nodes)
    if count - cheap > MAX_ELEMENTARY:
        reason = f"it has more than MAX_ELEMENTARY = {MAX_ELEMENTARY:,} elementary functions"
    elif len(expression.outputs) * point_size > MAX_JACOBIAN:
        reason = f"its Jacobian has more than MAX_JACOBIAN = {MAX_JACOBIAN:,} entries"
    else:
        return
    raise UntraceableError(reason, *definition(function.function))


def _warn(function: UserFunction, reason: str, filename: str, lineno: int) -> None:
    cure = "make it smaller" if "MAX_" in reason else "write it with NumPy or math alone"
    if "dynamics" in function.name:
        cure += ", or have it take batches and set vectorized=True"
    warnings.warn_explicit(
        f"{function.name} runs as a black box, which is much slower than compiled code. "
        f"At {filename}:{lineno}: {reason.rstrip('.')}. To make it fast, {cure}.",
        BlackBoxWarning,
        filename,
        lineno,
    )


def _is_faithful(problem: Problem, function: UserFunction, kernels: CompiledKernels) -> bool:
    n, s, step = problem.state_size, problem.control_size, function.function
    if isinstance(step, Radau) or (isinstance(step, Integrator) and step.substeps > _FEW_SUBSTEPS):
        # The step itself would take long in NumPy, and all that is the user's is in the ODE.
        ode = UserFunction(function.name, step.ode, n)
        return _agrees(problem, ode, partial(interpret, trace(ode, n, s, problem._parts.layout)))
    return _agrees(problem, function, Evaluator(kernels, n + s, len(problem._parts.table[0])))


@np.errstate(all="ignore")
def _agrees(problem: Problem, function: UserFunction, evaluate: Callable[..., Array]) -> bool:
    parameters = problem._parts.table[0]
    for point, expected in _samples(problem, function):
        actual = evaluate(point, parameters)
        if actual.shape != expected.shape:
            return False
        # Where the function blows up, rounding decides what it gives.
        sound = np.abs(expected) < 1e12
        slack = 1e-10 * max(np.abs(expected[sound]).max(initial=0), np.abs(point).max())
        differs = sound & ~np.isclose(actual, expected, rtol=1e-7, atol=slack)
        if differs.any():
            # So it does where the function is chaotic, which a nudge of the last places shows.
            nudges = np.outer([1, -1], 1e-15 * (1 + np.abs(point)))
            drift = np.abs([evaluate(point + each, parameters) - actual for each in nudges]).max(0)
            if not (drift > 1e-9 * np.abs(expected) + slack)[differs].all():
                return False
    return True


def _samples(problem: Problem, function: UserFunction) -> Iterator[tuple[Array, Array]]:
    """Points near the goal and within the bounds, with what the user's function gives there."""
    n, parts = problem.state_size, problem._parts
    low, high = np.hstack([problem.state_bounds, problem.control_bounds])
    centre = parts.table[0, : len(low)] if "state_weight" in parts.settings else np.zeros(len(low))
    random = np.random.default_rng(0)
    failures = []
    for spread in _SAMPLE_SPREADS:
        point = np.clip(centre + spread * random.standard_normal(len(low)), low, high)
        try:
            with np.errstate(all="ignore"):
                result = function(point[:n], point[n:], parts.parameters_at(0))
        except Exception as error:
            failures.append(error)
        else:
            yield point, result
    if len(failures) == len(_SAMPLE_SPREADS) and (
        function.size is None or isinstance(failures[0], _MISTAKES)
    ):
        raise failures[0]
