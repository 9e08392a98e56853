"""The entry point: one user's function in, one expression out."""

from typing import Any

import numpy as np

from fhdp_mpc.compiler.graph import Expression, Graph
from fhdp_mpc.compiler.tracing import dispatch
from fhdp_mpc.compiler.tracing.boundary import inputs, nodes_of, numbers_from_symbols, parameters_in
from fhdp_mpc.compiler.tracing.errors import ORIGIN, UntraceableError, definition, reason_for
from fhdp_mpc.compiler.tracing.frames import merged
from fhdp_mpc.compiler.tracing.networks import TracedNetwork
from fhdp_mpc.compiler.tracing.products import as_vectors
from fhdp_mpc.compiler.tracing.sandbox import Sandbox
from fhdp_mpc.compiler.tracing.tape import Reads, RetraceError, Tape, current, recording
from fhdp_mpc.problem.errors import ShapeError
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.problem.network import Architecture
from fhdp_mpc.problem.parameters import ParameterLayout


def trace(
    function: UserFunction,
    state_size: int,
    control_size: int,
    layout: ParameterLayout,
    reads: Reads | None = None,
    *,
    widen: bool = False,
) -> Expression:
    """The graph of `function`, over the inputs ("point", i), x then u, and ("parameters", i).

    With `widen`, float32 and float16 count as float64, so the graph lacks their rounding. The
    globals that the function reads are added to `reads`.

    Raises:
        ShapeError: It returns something other than the numbers asked of it.
        UntraceableError: Anything else stands in the way.
    """
    apart: set[Any] = set()
    while True:
        tape = Tape(dispatch, definition(function.function), apart)
        tape.widens, tape.reads = widen, Reads() if reads is None else reads
        try:
            with recording(tape), np.errstate(all="ignore"):
                outputs = _record(function, state_size, control_size, layout)
        except RetraceError as error:
            if error.args[0] <= apart:
                reason = "it changes an array or a list that a branch chose; change a copy"
                raise UntraceableError(reason, *tape.definition) from None
            apart |= error.args[0]
        except (Exception, SystemExit) as error:
            if tape.refusal is not None:
                raise tape.refusal from None
            # With branches, the wrong shape may lie on a path that no real input takes.
            if isinstance(error, ShapeError) and not tape.has_branched:
                raise
            place = vars(error).get(ORIGIN) or tape.definition
            raise UntraceableError(reason_for(error), *place) from error
        else:
            graph = Graph()  # without the dead ends, and with room for derivatives
            return Expression(graph, graph.inline(tape.graph, outputs, {}))


def _record(
    function: UserFunction, state_size: int, control_size: int, layout: ParameterLayout
) -> list[int]:
    sandbox = Sandbox()
    copy = sandbox.copy(function.function, "self")
    point = inputs("point", state_size + control_size)
    parameters = sandbox.copy(layout.build(parameters_in, _network_in), "p")

    def run() -> list[int]:
        state, control = point[:state_size].copy(), point[state_size:].copy()
        result = copy(*function.arguments(state, control, parameters))
        sandbox.check_unchanged()
        return nodes_of(function.flatten(numbers_from_symbols(function.name, result)))

    outputs, tape = as_vectors(merged(run)[0]), current()
    if tape.placeholders and tape.refusal is None:
        used = map(tape.placeholders.get, tape.graph.ancestors(outputs))
        tape.refusal = next(filter(None, used), None)
    if tape.refusal is not None:
        raise tape.refusal
    return outputs


def _network_in(architecture: Architecture, places: slice) -> TracedNetwork:
    return TracedNetwork(architecture, places.start, None)
