"""The merit by which a line search weighs cost against constraints.

It is an augmented Lagrangian at the subproblem's multipliers, which unlike a price on each
violation accepts Newton's full steps near a solution. A row adds the integral over c of its force
λ + ρc, held between the row's floor and its price.
"""

from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.core.algebra import blocks_in, fill
from fhdp_mpc.solver.core.constraints.entries import is_control_limit, largest_force, multiplier
from fhdp_mpc.solver.core.constraints.subproblem import conclude
from fhdp_mpc.solver.core.native import Lanes, clip, lane_of, lanes, larger, native, smaller, splat
from fhdp_mpc.solver.core.tolerances import cost_size

_PENALTY = 10.0  # the least ρ, in scales, as a multiple of the cost or of the largest multiplier


@native
def _term(arena: Arena, entry: int, value: Lanes) -> Lanes:
    entries, force = arena.entries, multiplier(arena, entry)
    floor, ceiling = entries.floors[entry], entries.ceilings[entry]
    give = entries.sizes[entry] ** 2 / entries.penalty
    inner = clip(value, (floor - force) * give, (ceiling - force) * give)
    above, below = larger(value - inner, 0.0), smaller(value - inner, 0.0)
    softened = entries.quadratics[entry] / (1 + entries.quadratics[entry] * give)
    spring = inner * (force + (0.5 / give) * inner)
    return spring + floor * below + above * (ceiling + 0.5 * softened * above)


@native
def add_merit_terms(arena: Arena, count: int) -> None:
    """Fill the trials' `penalties` with what their rows add, less what the plan's do."""
    entries, trials = arena.entries, arena.trials
    fill(trials.penalties, 0.0, count)
    for k in range(arena.model.horizon + 1):
        for entry in range(entries.stage_starts[k], entries.stage_starts[k + 1]):
            if is_control_limit(arena, entry):
                continue
            before = _term(arena, entry, splat(entries.values[entry]))
            for block in range(blocks_in(count)):
                beyond = (
                    lanes(trials.points)[block, k, entries.slots[entry]] - entries.limits[entry]
                )
                after = _term(arena, entry, entries.signs[entry] * beyond)
                lanes(trials.penalties)[block] += after - before


@native
def _row_gain(arena: Arena) -> float:
    entries, gain = arena.entries, 0.0
    for entry in range(entries.count):
        if not is_control_limit(arena, entry):
            before = _term(arena, entry, splat(entries.values[entry]))
            gain += lane_of(before - _term(arena, entry, splat(entries.moved[entry])), 0)
    return gain


@native
def choose_merit(arena: Arena) -> None:
    """Set ρ so that the subproblem's step leads downhill, and predict its gain."""
    entries, search, change = arena.entries, arena.search, conclude(arena)
    entries.penalty = _PENALTY * max(cost_size(arena), largest_force(arena, False))
    search.predicted_gain = _row_gain(arena) - change
    for _ in range(4):
        if search.predicted_gain > -search.uncertainty or arena.plan.has_gaps:
            break
        entries.penalty *= 30
        search.predicted_gain = _row_gain(arena) - change
