"""One iteration of a sampling method: draw, roll out, rank, update.

Iterations come in rounds, and an agent's step is one round. A round starts about the plan, with
fresh noise, which narrows whenever a whole round gains nothing. No number of samples shows that
a plan is an optimum, so the outcome is never CONVERGED.
"""

import math

from fhdp_mpc.solver.arena import CROSS_ENTROPY, NOT_FINITE, PATH_INTEGRAL, RUNNING, STALLED, Arena
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import copy, fill
from fhdp_mpc.solver.core.expansions.ensemble import forget_rollouts, shift_rollouts
from fhdp_mpc.solver.core.forward import find_fault
from fhdp_mpc.solver.core.globalisation.tolerances import cost_unit, negligible_reduction
from fhdp_mpc.solver.core.native import stride
from fhdp_mpc.solver.core.sampling.draws import draw_trials
from fhdp_mpc.solver.core.sampling.ranking import merit_of, rank_trials
from fhdp_mpc.solver.core.sampling.updates import (
    update_cross_entropy,
    update_ensemble,
    update_path_integral,
)
from fhdp_mpc.solver.core.stage import highs_at, lows_at
from fhdp_mpc.solver.records import Matrix


def _shift_rows(rows: Matrix, count: int) -> None:
    copy(rows[0], rows[1], count * stride(rows))


def _carry_over(arena: Arena) -> None:
    """Bring what the last step learnt to this step's stages, or drop it at an episode's start."""
    proposal, horizon = arena.proposal, arena.model.horizon
    if arena.search.is_cold:
        fill(proposal.mean[0], 0.0, horizon * stride(proposal.mean))
        fill(proposal.step[0], 0.0, horizon * stride(proposal.step))
        forget_rollouts(arena)
        proposal.kept_count = 0
    elif proposal.time != arena.episode.time:
        _shift_rows(proposal.mean, arena.model.shifted_stages)
        _shift_rows(proposal.step, arena.model.shifted_stages)
        shift_rollouts(arena)
        for elite in range(proposal.kept_count):
            _shift_rows(proposal.kept[elite], arena.model.shifted_stages)
    if not arena.sampler.memory:  # a restart's plan comes with gains
        fill(arena.plan.gains[0, 0], 0.0, horizon * stride(arena.plan.gains))
    proposal.time, proposal.width = arena.episode.time, 1.0


def _start_round(arena: Arena) -> None:
    model, sampler, proposal = arena.model, arena.sampler, arena.proposal
    proposal.gain = 0.0
    for j in range(model.control_size):
        slot, end = model.state_size + j, model.horizon
        room = max(0.0, *(highs_at(model, k)[slot] - lows_at(model, k)[slot] for k in range(end)))
        size = arena.scales.slots[slot]
        size = 0.5 * room if room < 2 * tuning.SCALE_SLACK * size else size
        proposal.deviations[:end, j] = sampler.noise[j] or tuning.WIDEST_NOISE * size


def _end_round(arena: Arena) -> int:
    proposal = arena.proposal
    has_gained = proposal.gain > negligible_reduction(arena, arena.search.tolerance)
    # The width holds where a fifth of the rounds gain nothing.
    change = math.exp(-0.25 * math.log(tuning.NARROWING)) if has_gained else tuning.NARROWING
    proposal.width = min(proposal.width * change, 1.0)
    return RUNNING if proposal.width > tuning.CLEAR**2 else STALLED


def sample_iteration(arena: Arena) -> int:
    sampler, plan, unit = arena.sampler, arena.plan, cost_unit(arena)
    if not plan.iterations:
        _carry_over(arena)
    if plan.iterations % sampler.round_length == 0:
        _start_round(arena)
    draw_trials(arena)
    listed = rank_trials(arena, sampler.count, unit)
    if not listed:
        find_fault(arena)
        plan.cost = math.inf
        return NOT_FINITE
    before = merit_of(arena, 0)
    if sampler.update == PATH_INTEGRAL:
        update_path_integral(arena, listed, unit)
    elif sampler.update == CROSS_ENTROPY:
        update_cross_entropy(arena, listed)
    else:
        update_ensemble(arena, listed)
    arena.proposal.gain += before - sampler.merits[0]
    return RUNNING if (plan.iterations + 1) % sampler.round_length else _end_round(arena)
