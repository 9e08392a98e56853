"""Trials in order of merit, and averages over them."""

import math

from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import fill, shortlist
from fhdp_mpc.solver.core.forward import OFFSET, roll_out
from fhdp_mpc.solver.core.globalisation.feasibility import weigh_violations
from fhdp_mpc.solver.core.native import in_lane


def merit_of(arena: Arena, trial: int) -> float:
    """An agent will sample a late stage again before it acts on it, so that counts for less.

    The terminal cost stands for all that follows the plan, and counts in full.
    """
    cost, sampler = arena.trials.costs[trial], arena.sampler
    if cost == math.inf:
        return cost
    early = sampler.early_costs[trial] / arena.model.horizon
    return cost + sampler.impatience * (early - cost) + arena.trials.penalties[trial]


def rank_trials(arena: Arena, count: int, unit: float) -> int:
    """Roll them out, and list the best in `order`. Returns how many it lists; each is finite."""
    order, merits, most = arena.sampler.order, arena.sampler.merits, arena.sampler.ranked_count
    fill(arena.sampler.early_costs, 0.0, count)
    roll_out(arena, count, OFFSET)
    weigh_violations(arena, count, tuning.RANKING_PENALTY * unit)  # no later step mends an excess
    listed = 0
    for trial in range(count):
        merit = merit_of(arena, trial)
        if merit < math.inf:
            merits[listed], listed = math.inf, min(listed + 1, most)
            shortlist(merits, order, listed, merit, trial)
    return listed


def average(arena: Arena, count: int, first_slot: int) -> None:
    """`centre` becomes the mean of the first trials in `order`, by `weights`, from that slot on."""
    sampler, stages, m = arena.sampler, arena.model.horizon + 1, arena.model.point_size
    total = sum(sampler.weights[place] for place in range(count))
    sampler.centre[:stages, first_slot:m] = 0.0
    for place in range(count):
        path = in_lane(arena.trials.points, sampler.order[place])
        weight = sampler.weights[place] / total
        for slot in range(first_slot, m):
            sampler.centre[:stages, slot] += weight * path[:stages, slot]
