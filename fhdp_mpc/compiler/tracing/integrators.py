"""Integrators in a trace: the ODE is traced once and inlined, so its branches do not multiply."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fhdp_mpc.compiler.radau import RadauSteps
from fhdp_mpc.compiler.tracing.arrays import as_array
from fhdp_mpc.compiler.tracing.boundary import inputs, nodes_of, numbers_from_symbols, symbols_at
from fhdp_mpc.compiler.tracing.tape import current
from fhdp_mpc.problem.integrators import Integrator, Radau, RungeKutta


class Inlined(Integrator):
    """`original`, with the sandbox's copy of its ODE."""

    def __init__(self, original: Integrator, ode: Callable[..., Any]) -> None:
        vars(self).update(vars(original), ode=ode)

    def __call__(self, x: Any, u: Any, p: Any = None) -> Any:
        tape = current()
        state, control = as_array(x, np.float64), np.atleast_1d(as_array(u, np.float64))
        extra = (p,) if self.takes_parameters else ()
        buffer = f"ode state {tape.ode_depth}"  # an ODE may itself call an integrator
        placeholder = inputs(buffer, state.size).reshape(state.shape)

        def run() -> list[int]:
            result = self.ode(placeholder.copy(), control.copy(), *extra)
            return nodes_of(self.shaped_like(state, numbers_from_symbols(self.ode_name, result)))

        tape.ode_depth += 1
        rates = tape.explore(run)
        tape.ode_depth -= 1
        return self.inline(buffer, rates, state)

    def inline(self, buffer: str, rates: list[int], state: Any) -> Any:
        """The step from `state`, where `rates` read the state from the inputs in `buffer`."""
        tape = current()
        size = len(tape.graph.ancestors(rates))

        def slope(at: Any) -> Any:
            tape.spend(size)
            bound = {(buffer, index): node for index, node in enumerate(nodes_of(at))}
            return symbols_at(tape.graph.inline(tape.graph, rates, bound)).reshape(state.shape)

        return self.advance(slope, state, self.dt)


class InlinedRungeKutta(Inlined, RungeKutta):
    def backward(self) -> "InlinedRungeKutta":
        step = InlinedRungeKutta(self, self.ode)
        step.dt = -self.dt
        return step


class InlinedRadau(Inlined, Radau):
    def inline(self, buffer: str, rates: list[int], state: Any) -> Any:
        graph = current().graph
        steps = RadauSteps(graph, buffer, rates, graph.constant(self.dt / self.substeps))
        return symbols_at(steps.after(nodes_of(state), self.substeps)).reshape(state.shape)


def inlined(original: Integrator, ode: Callable[..., Any]) -> Inlined:
    if isinstance(original, Radau):
        return InlinedRadau(original, ode)
    return InlinedRungeKutta(original, ode)
