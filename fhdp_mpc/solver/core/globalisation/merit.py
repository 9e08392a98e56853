"""The merit by which a line search weighs cost against constraints.

It is an augmented Lagrangian at the subproblem's multipliers, which unlike an ℓ₁ penalty accepts
Newton's full steps near a solution. An inequality adds the integral over c of λ + ρc, held
between the floor and the ceiling of its multiplier.
"""

from fhdp_mpc.solver.arena import Arena, Inequalities
from fhdp_mpc.solver.core.algebra import blocks_in, fill
from fhdp_mpc.solver.core.globalisation.tolerances import cost_size
from fhdp_mpc.solver.core.native import Lanes, clip, lane_of, lanes, larger, smaller, splat
from fhdp_mpc.solver.core.qp.inequalities import is_control_limit, largest_multiplier, multiplier
from fhdp_mpc.solver.core.qp.riccati import find_costates


def _term(listed: Inequalities, entry: int, value: Lanes) -> Lanes:
    dual, floor, ceiling = multiplier(listed, entry), listed.floors[entry], listed.ceilings[entry]
    over_rho = listed.sizes[entry] ** 2 / listed.stiffness
    inner = clip(value, (floor - dual) * over_rho, (ceiling - dual) * over_rho)
    above, below = larger(value - inner, 0.0), smaller(value - inner, 0.0)
    quadratic = listed.quadratics[entry] / (1 + listed.quadratics[entry] * over_rho)
    middle = inner * (dual + (0.5 / over_rho) * inner)
    return middle + floor * below + above * (ceiling + 0.5 * quadratic * above)


def add_merit_terms(arena: Arena, count: int) -> None:
    """Fill the trials' `penalties` with what their inequalities add, less what the plan's do."""
    listed, trials = arena.inequalities, arena.trials
    fill(trials.penalties, 0.0, count)
    for k in range(arena.model.horizon + 1):
        for entry in range(listed.stage_starts[k], listed.stage_starts[k + 1]):
            slot = listed.slots[entry]
            if is_control_limit(arena.model, slot):
                continue
            before = _term(listed, entry, splat(listed.values[entry]))
            for block in range(blocks_in(count)):
                beyond = lanes(trials.points)[block, k, slot] - listed.limits[entry]
                after = _term(listed, entry, listed.signs[entry] * beyond)
                lanes(trials.penalties)[block] += after - before


def choose_merit(arena: Arena) -> None:
    """Set ρ, and the reduction of the merit that the subproblem's step is expected to give."""
    listed, expected = arena.inequalities, -find_costates(arena)
    listed.stiffness = max(cost_size(arena), largest_multiplier(arena.model, listed, False))
    for entry in range(listed.count):
        if not is_control_limit(arena.model, listed.slots[entry]):
            before = _term(listed, entry, splat(listed.values[entry]))
            expected += lane_of(before - _term(listed, entry, splat(listed.moved[entry])), 0)
    arena.search.expected_reduction = expected
