"""What each method learns from its ranked trials. Each leaves the best that it saw as the plan.

On an unstable plant, rollouts with no feedback all fall. So they run under a feedback law about
the plan, as in Tube-MPPI (Williams et al.), here from slopes that are fitted to earlier rollouts.
"""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import ENSEMBLE, INDEFINITE, RUNNING, Arena
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import copy, fill
from fhdp_mpc.solver.core.ddp import backward_pass
from fhdp_mpc.solver.core.expansions.ensemble import add_rollouts, forget_rollouts
from fhdp_mpc.solver.core.forward import adopt
from fhdp_mpc.solver.core.native import block_of, lane_in, stride, tail
from fhdp_mpc.solver.core.plans import release_constraints
from fhdp_mpc.solver.core.sampling.ranking import average, merit_of, rank_trials
from fhdp_mpc.solver.records import Vector


def _adopt_best(arena: Arena, trial: int) -> None:
    release_constraints(arena)
    adopt(arena, trial, 1.0)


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
        if outcome != INDEFINITE or plan.regularisation * tuning.LEAST_REGULARISATION > 1:
            return outcome == RUNNING
        plan.regularisation *= tuning.FAST_LOWERING


def _adopt_with_law(arena: Arena, listed: int) -> bool:
    """The best trial gets the gains of a backward pass along `centre`, the mean of the elites.

    False if that pass fails, or if the method has no feedback.
    """
    model, sampler, plan, has_step = arena.model, arena.sampler, arena.plan, False
    fill(sampler.weights, 1.0, listed)
    if sampler.memory:
        average(arena, listed, 0)
        add_rollouts(arena, listed)
        average(arena, min(listed, sampler.elite_count), 0)
        copy(plan.points[0], sampler.centre[0], (model.horizon + 1) * stride(plan.points))
        has_step = _find_step(arena, listed)
        if not has_step:
            forget_rollouts(arena)
            fill(plan.gains[0, 0], 0.0, model.horizon * stride(plan.gains))
    _adopt_best(arena, sampler.order[0])
    return has_step


def _offset(arena: Arena, k: int, j: int, point: Vector, spacing: int) -> float:
    """What the plan's law needs added, to give that point's control at that point's state."""
    n, nominal = arena.model.state_size, arena.plan.points[k]
    offset = point[spacing * (n + j)] - nominal[n + j]
    for i in range(n if arena.sampler.memory else 0):
        offset += arena.plan.gains[k, j, i] * (point[spacing * i] - nominal[i])
    return offset


def update_path_integral(arena: Arena, listed: int, unit: float) -> None:
    """MPPI (Williams et al.): ū = Σ wᵢuᵢ / Σ wᵢ, with wᵢ = exp(−(Jᵢ − min J) / λ).

    The mean of plans on two sides of an obstacle hits it, so it has to beat the best of them.
    """
    model, sampler = arena.model, arena.sampler
    best, least = sampler.order[0], sampler.merits[0]
    temperature = sampler.temperature or tuning.WARMTH * (sampler.merits[listed - 1] - least)
    _adopt_with_law(arena, listed)
    count = 0
    for trial in range(sampler.count):
        excess = merit_of(arena, trial) - least
        if trial == best or excess < -math.log(tuning.LEAST_COST_SHARE) * temperature:
            sampler.order[count] = trial
            sampler.weights[count] = math.exp(-excess / temperature) if excess > 0 else 1.0
            count += 1
    average(arena, count, 0 if sampler.memory else model.state_size)
    for k in range(model.horizon):
        for j in range(model.control_size):
            place = LANES * (model.state_size + j)
            arena.trials.points[0, k, place] = _offset(arena, k, j, sampler.centre[k], 1)
    if count > 1 and rank_trials(arena, 1, unit) and sampler.merits[0] < least:
        _adopt_best(arena, 0)
    else:
        sampler.merits[0] = least


def update_cross_entropy(arena: Arena, listed: int) -> None:
    """iCEM (Pinneri et al.): the draws take the elites' mean and deviation, and a few are kept."""
    model, sampler, proposal = arena.model, arena.sampler, arena.proposal
    _adopt_with_law(arena, listed)
    average(arena, listed, 0)
    proposal.kept_count = min(listed - 1, sampler.elite_count)
    for k in range(model.horizon):
        for j in range(model.control_size):
            mean, squares = _offset(arena, k, j, sampler.centre[k], 1), 0.0
            for place in range(listed):
                trial = sampler.order[place]
                point = tail(arena.trials.points[block_of(trial), k], lane_in(trial))
                offset = _offset(arena, k, j, point, LANES)
                squares += (offset - mean) * (offset - mean)
                if 0 < place <= proposal.kept_count:
                    proposal.kept[place - 1, k, j] = offset
            proposal.mean[k, j] = mean
            change = math.sqrt(squares / listed) / proposal.width - proposal.deviations[k, j]
            proposal.deviations[k, j] += (1 - tuning.MOMENTUM) * change


def update_ensemble(arena: Arena, listed: int) -> None:
    """Take a Newton step from the mean of the elites."""
    proposal, has_step = arena.proposal, _adopt_with_law(arena, listed)
    for k in range(arena.model.horizon):
        for j in range(arena.model.control_size):
            proposal.mean[k, j] = _offset(arena, k, j, arena.sampler.centre[k], 1)
            proposal.step[k, j] = arena.search.feedforward[k, j] if has_step else 0.0
