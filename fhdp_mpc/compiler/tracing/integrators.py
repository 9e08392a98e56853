"""Integrators in a trace: the ODE is traced once, for all stages and substeps."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fhdp_mpc.compiler.integration import integrated
from fhdp_mpc.compiler.loops import Routine, formals
from fhdp_mpc.compiler.tracing.arrays import as_array
from fhdp_mpc.compiler.tracing.boundary import nodes_of, numbers_from_symbols, symbols_at
from fhdp_mpc.compiler.tracing.frames import merged
from fhdp_mpc.compiler.tracing.tape import current, op
from fhdp_mpc.problem.integrators import Integrator
from fhdp_mpc.problem.parameters import at_time


class Inlined:
    """`original`, with the sandbox's copy of its ODE."""

    def __init__(self, original: Integrator, ode: Callable[..., Any]) -> None:
        self._original, self.ode = original, ode
        self.dt, self.substeps = original.dt, original.substeps

    def backward(self) -> "Inlined":
        return Inlined(self._original.backward(), self.ode)  # type: ignore[attr-defined]

    def __call__(self, x: Any, u: Any, p: Any = None) -> Any:
        tape, step = current(), self._original
        state, control = as_array(x, np.float64), np.atleast_1d(as_array(u, np.float64))
        dt, start = step.timing(p)
        *arguments, elapsed = formals(tape.graph, state.size + 1)
        p = p if start is None else at_time(p, start + symbols_at([elapsed])[0])
        extra = (p,) if step.takes_parameters else ()
        placeholder = symbols_at(arguments).reshape(state.shape)

        def run() -> list[int]:
            result = self.ode(placeholder.copy(), control.copy(), *extra)
            return nodes_of(step.shaped_like(state, numbers_from_symbols(step.ode_name, result)))

        rates, can_raise = merged(run)
        first, graph = nodes_of(state), tape.graph
        if elapsed in graph.ancestors(rates, first=elapsed):  # then it is one more state
            arguments, first = [*arguments, elapsed], [*first, graph.constant(0.0)]
            rates = [*rates, graph.constant(1.0)]
        known, (length,) = len(graph.nodes), nodes_of(as_array([dt], np.float64))
        following = integrated(step, Routine(graph, arguments, rates), first, length)[: state.size]
        tape.spend(len(graph.nodes) - known)
        if can_raise and following:
            is_number = op("below", -1.0, op("abs", following[0]))
            tape.fail((is_number, False))
        return symbols_at(following).reshape(state.shape)
