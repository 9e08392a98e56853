"""An integrator's step, as nodes of a graph."""

from collections.abc import Sequence

from fhdp_mpc.compiler.loops import Routine
from fhdp_mpc.compiler.radau import RadauEquations
from fhdp_mpc.compiler.terms import Term, Terms, nodes_in, terms_at
from fhdp_mpc.problem.integrators import Integrator, Radau


def integrated(integrator: Integrator, ode: Routine, state: Sequence[int], dt: int) -> list[int]:
    """The state after `dt`. `ode` gives the rates at a state."""
    graph = ode.graph
    h = Term(graph, dt) / integrator.substeps
    radau = RadauEquations(ode, h) if isinstance(integrator, Radau) else None

    def slope(at: Terms) -> Terms:
        return terms_at(graph, ode(nodes_in(graph, at), uses=4))

    def substep(nodes: Sequence[int]) -> list[int]:
        start = terms_at(graph, nodes)
        end = radau.step(start) if radau else integrator.substep(slope, start, h)
        return nodes_in(graph, end)

    if integrator.substeps == 1:
        return substep(state)
    return Routine.of(graph, len(state), substep).repeated(state, integrator.substeps)
