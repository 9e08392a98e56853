"""What each method learns from its ranked trials. Each leaves the best that it saw as the plan."""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import ENSEMBLE, INDEFINITE, RUNNING, Arena
from fhdp_mpc.solver.core.algebra import copy, fill
from fhdp_mpc.solver.core.ddp import backward_pass
from fhdp_mpc.solver.core.expansions.ensemble import add_rollouts, forget_rollouts
from fhdp_mpc.solver.core.forward import adopt
from fhdp_mpc.solver.core.native import native, stride
from fhdp_mpc.solver.core.plans import release_constraints
from fhdp_mpc.solver.core.sampling.ranking import average, merit_of, path_of, place_of, rank_trials

_NEGLIGIBLE_EXPONENT = 12.0
_MOMENTUM = 0.1
_MOST_REGULARISATION = 1e6


@native
def _adopt_best(arena: Arena, trial: int) -> None:
    release_constraints(arena)
    adopt(arena, trial, 1.0)


@native
def update_path_integral(arena: Arena, listed: int, unit: float) -> None:
    """MPPI (Williams et al.): ū = Σ wᵢuᵢ / Σ wᵢ, with wᵢ = exp(−(Jᵢ − min J) / λ).

    The mean of plans on two sides of an obstacle hits it, so it has to beat the best of them.
    """
    model, sampler = arena.model, arena.sampler
    best, least = sampler.order[0], sampler.merits[0]
    temperature = sampler.temperature or sampler.warmth * (sampler.merits[listed - 1] - least)
    count = 0
    for trial in range(sampler.count):
        excess = merit_of(arena, trial) - least
        if trial == best or excess < _NEGLIGIBLE_EXPONENT * temperature:
            sampler.order[count] = trial
            sampler.weights[count] = math.exp(-excess / temperature) if excess > 0 else 1.0
            count += 1
    average(arena, count, model.state_size)
    _adopt_best(arena, best)
    for k in range(model.horizon):
        for slot in range(model.state_size, model.point_size):
            offset = sampler.centre[k, slot] - arena.plan.points[k, slot]
            arena.trials.points[0, k, LANES * slot] = offset
    if count > 1 and rank_trials(arena, 1, unit) and sampler.merits[0] < least:
        _adopt_best(arena, 0)
    else:
        sampler.merits[0] = least


@native
def update_cross_entropy(arena: Arena, listed: int) -> None:
    """iCEM (Pinneri et al.): the draws take the elites' mean and deviation, with momentum."""
    model, sampler, proposal = arena.model, arena.sampler, arena.proposal
    fill(sampler.weights, 1.0, listed)
    average(arena, listed, model.state_size)
    proposal.kept_count = min(listed - 1, sampler.elite_count)
    best = path_of(arena, sampler.order[0])
    for k in range(model.horizon):
        for j in range(model.control_size):
            slot, squares = model.state_size + j, 0.0
            centre, at = sampler.centre[k, slot], place_of(arena, k, slot)
            for place in range(listed):
                control = path_of(arena, sampler.order[place])[at]
                squares += (control - centre) * (control - centre)
                if 0 < place <= proposal.kept_count:
                    proposal.kept[place - 1, k, j] = control
            before = arena.plan.points[k, slot] + proposal.mean[k, j]
            proposal.mean[k, j] = centre + _MOMENTUM * (before - centre) - best[at]
            deviation = math.sqrt(squares / listed) / proposal.width
            proposal.deviations[k, j] += (1 - _MOMENTUM) * (deviation - proposal.deviations[k, j])
    _adopt_best(arena, sampler.order[0])


@native
def _find_step(arena: Arena, listed: int) -> bool:
    """One backward pass, damped so that a step as large as the noise costs what the noise does."""
    model, sampler, proposal, plan = arena.model, arena.sampler, arena.proposal, arena.plan
    spread = sampler.merits[listed // 2] - sampler.merits[0]
    for j in range(model.control_size):
        noise = proposal.width * proposal.deviations[0, j]
        damping = sampler.caution * spread / (model.horizon * noise * noise) if noise else 1.0
        arena.scales.damping[j] = sampler.damping or damping
    plan.regularisation = 1.0
    while True:
        outcome = backward_pass(arena, ENSEMBLE)
        if outcome != INDEFINITE or plan.regularisation > _MOST_REGULARISATION:
            return outcome == RUNNING
        plan.regularisation *= 10


@native
def update_ensemble(arena: Arena, listed: int) -> None:
    """Fit the dynamics to the trials, and take a Newton step from the mean of the best few."""
    model, sampler, proposal, plan = arena.model, arena.sampler, arena.proposal, arena.plan
    fill(sampler.weights, 1.0, listed)
    average(arena, listed, 0)
    add_rollouts(arena, listed)
    average(arena, min(listed, sampler.elite_count), 0)
    copy(plan.points[0], sampler.centre[0], (model.horizon + 1) * stride(plan.points))
    has_step = _find_step(arena, listed)
    if not has_step:
        forget_rollouts(arena)
        fill(plan.gains[0, 0], 0.0, model.horizon * stride(plan.gains))
    _adopt_best(arena, sampler.order[0])
    # The law about the mean, as an offset from the same law about the plan.
    for k in range(model.horizon):
        centre, point = sampler.centre[k], plan.points[k]
        for j in range(model.control_size):
            offset = centre[model.state_size + j] - point[model.state_size + j]
            for i in range(model.state_size):
                offset += plan.gains[k, j, i] * (centre[i] - point[i])
            proposal.mean[k, j] = offset
            proposal.step[k, j] = arena.search.feedforward[k, j] if has_step else 0.0
