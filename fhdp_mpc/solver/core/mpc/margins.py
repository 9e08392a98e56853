"""Margins on the hard limits on states, so that noise breaks each only with a given chance.

Take a limit on c at stage k, and an earlier stage τ. What is unknown at τ moves c by a deviation
σ(τ): the error of the estimate, and the noise of each step since. The controls that are chosen
after τ can take back r(τ) of that, with the room that the plan leaves them. So the margin is

    max over τ of  quantile · σ(τ) − r(τ)

which is the dominant time scale of a queue's overflow. Only a share of r counts, unless the first
control that can act takes everything back. Both follow from the slopes of c, carried backward along
the plan. A plan's own gains will not do: they are boundless beside an active limit, and 0 on a
saturated control.
"""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import CONVERGED, CONVEX, INFEASIBLE, RUNNING, Arena, Function
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import add_combination, copy, dot, fill
from fhdp_mpc.solver.core.estimation.points import natural
from fhdp_mpc.solver.core.expansions.placement import place_samples
from fhdp_mpc.solver.core.globalisation.feasibility import assess
from fhdp_mpc.solver.core.native import call_kernel, lanes, tail
from fhdp_mpc.solver.core.optimise import optimise
from fhdp_mpc.solver.core.outside import is_late
from fhdp_mpc.solver.core.qp.riccati import add_slot_gradient
from fhdp_mpc.solver.core.qp.subproblem import store_within_domain
from fhdp_mpc.solver.core.stage import (
    first_output_at,
    highs_at,
    lows_at,
    outputs_at,
    parameters_at,
)
from fhdp_mpc.solver.records import Matrix, Vector


def _store_parameter_slopes(arena: Arena, function: Function, k: int, first: int) -> None:
    """By each estimate, over one deviation either way, for the slots from `first` on."""
    model, estimates, row = arena.model, arena.filter, parameters_at(arena.model, k)
    point, image = arena.scratch.points[0], arena.scratch.images[0]
    lanes(point)[: model.point_size] = arena.plan.points[k, :]
    for j in range(estimates.size if function.values else 0):
        column, slopes = estimates.columns[j], tail(arena.risk.parameter_slopes[k, j], first)
        value, deviation = row[column], max(math.sqrt(estimates.covariance[j, j]), 1e-100)
        for turn in range(2):
            row[column] = natural(arena, j, estimates.mean[j] + (1 - 2 * turn) * deviation)
            call_kernel(function.values, (row, point, 0, image, 0, 1))
            for i in range(function.size):
                half = 0.5 * image[LANES * i] / deviation
                slopes[i] = slopes[i] - half if turn else half
        row[column] = value


def _linearise(arena: Arena, k: int) -> bool:
    """Once for each stage. False if it has no slopes."""
    model, status = arena.model, arena.risk.linearised
    if not status[k]:
        fault = arena.episode.fault_function
        status[k] = 1 if store_within_domain(arena, k, CONVEX) else -1
        arena.episode.fault_function = fault
        if arena.filter.size:
            _store_parameter_slopes(arena, outputs_at(model, k), k, first_output_at(model, k))
            if k < model.horizon:
                _store_parameter_slopes(arena, model.dynamics, k, 0)
    return status[k] > 0


def _forget_slopes(arena: Arena) -> None:
    place_samples(arena)
    arena.risk.linearised[: arena.model.horizon + 1] = 0


def linearise_plan(arena: Arena) -> None:
    """For `Solution.deviations`."""
    _forget_slopes(arena)
    for k in range(arena.model.horizon + 1):
        _linearise(arena, k)


def _variance(slopes: Vector, covariance: Matrix, size: int, product: Vector) -> float:
    fill(product, 0.0, size)
    add_combination(product, slopes, covariance, size, size)
    return dot(product, slopes, size)


def _estimate_variance(arena: Arena) -> float:
    """What the error of the estimate adds to c. Its slopes by the parameters start `joint`."""
    risk, first = arena.risk, arena.filter.size
    size = first + (arena.model.observed_size if arena.sensors.is_observer else 0)
    risk.joint[first:size] = risk.slopes[:]
    return _variance(risk.joint, arena.filter.covariance, size, risk.product)


def _add_recourse(arena: Arena, k: int, recourses: Vector) -> None:
    """How far each control can lower c from stage k on, within its limits and its moves'."""
    model, risk, point = arena.model, arena.risk, arena.plan.points[k]
    for j in range(model.control_size):
        slot, move = model.state_size + j, model.move_slot + j
        slope, most = risk.slopes[slot], tuning.SCALE_SLACK * arena.scales.slots[slot]
        limits = lows_at(model, k) if slope > 0 else highs_at(model, k)
        risk.reaches[j] += abs(slope) * min(abs(limits[slot] - point[slot]), most)
        recourses[j] = risk.reaches[j]
        if j < model.memory_size:  # a move lasts, and so acts through every later control too
            risk.responses[j] += abs(slope)
            risk.ramps[j] += risk.responses[j] * min(abs(limits[move] - point[move]), most)
            recourses[j] = min(recourses[j], risk.ramps[j])


def _recourse(arena: Arena, back: int) -> float:
    """Of the controls that are chosen after a stage this far back, and are in time to act."""
    model, total = arena.model, 0.0
    for j in range(model.control_size):
        last = back - model.delay - model.lags[j] - 1
        total += arena.risk.recourses[last, j] if last >= 0 else 0.0
    return total


def _write_slopes(arena: Arena, k: int, side: int, slopes: Vector) -> None:
    sides = arena.model.constraints
    fill(slopes, 0.0, arena.model.point_size)
    add_slot_gradient(arena, k, sides.slots[side], sides.signs[side], slopes)


def _margin(arena: Arena, k: int, side: int) -> tuple[float, float]:
    """The whole, and the part of it for the last noise to reach c. NaN where there are no slopes.

    The slopes of the first stage stand for those of a delay.
    """
    model, risk, sides = arena.model, arena.risk, arena.model.constraints
    n, m, slot, slopes = model.state_size, model.point_size, sides.slots[side], risk.slopes
    if slot >= m and not _linearise(arena, k):
        return math.nan, math.nan
    _write_slopes(arena, k, side, slopes)
    estimates, by_estimates = arena.filter.size, risk.parameter_slopes
    risk.joint[:estimates] = sides.signs[side] * by_estimates[k, :, slot] if slot >= m else 0.0
    own = k % model.period  # within its scenario
    is_movable = own > 0 or any(slopes[i] for i in range(n, m))
    risk.reaches[: m - n] = risk.responses[: m - n] = risk.ramps[: m - n] = 0.0
    noise = margin = least = earlier = 0.0
    for back in range(own + model.delay + 1 if is_movable else 0):
        if back:
            stage = k - back if back < own else k - own
            if not _linearise(arena, stage):
                return math.nan, math.nan
            noise += _variance(slopes, risk.noise, model.observed_size, risk.product)
            for j in range(estimates):
                risk.joint[j] += sum(by_estimates[stage, j, i] * slopes[i] for i in range(n))
            fill(risk.product, 0.0, m)
            add_combination(risk.product, slopes, arena.subproblem.jacobians[stage], n, m)
            copy(slopes, risk.product, m)
        deviation = math.sqrt(max(noise + _estimate_variance(arena), 0.0))
        spread, recourse = risk.quantile * deviation, _recourse(arena, back)
        if least and recourse > spread and not earlier:  # the first control to act suffices
            break
        excess, earlier = spread - tuning.RECOURSE * recourse, recourse
        if least and recourse < spread:  # any of many windows may overflow: Lundberg's bound
            excess += risk.widening * (spread - least) * (1 - recourse / spread)
        # An unstable mode outgrows a random walk, and no slope holds beyond a scale.
        most = max(arena.scales.slots[slot], (1 + risk.widening) * least * math.sqrt(1.0 + back))
        if least and back > model.delay + model.most_lag + 1 and excess > most:
            return max(margin, most), least
        if excess < 0:
            break
        margin = max(excess, margin)
        least = margin if back > model.delay and not least else least
        if back <= own:
            _add_recourse(arena, k - back, risk.recourses[back])
    return margin, least


def _slack(arena: Arena, k: int, side: int) -> float:
    """To the limit itself."""
    sides = arena.model.constraints
    limit = lows_at(arena.model, k)[sides.columns[side]]
    return sides.signs[side] * (limit - arena.plan.points[k, sides.slots[side]])


def _has_margin(arena: Arena, k: int, side: int) -> bool:
    model, sides = arena.model, arena.model.constraints
    slot = sides.slots[side]
    if _slack(arena, k, side) == math.inf:
        return False
    if 0 <= slot - model.move_slot < model.memory_size or sides.linear[slot] < math.inf:
        return False
    is_equality = lows_at(model, k)[slot] == highs_at(model, k)[slot]
    return sides.first_stages[side] <= k <= sides.last_stages[side] and not is_equality


def _give_way(arena: Arena, k: int, first: int, second: int) -> None:
    """If two of the `near` limits face each other, their margins shrink alike to fit between.

    What they hold in reserve for earlier noise goes first.
    """
    risk, sizes = arena.risk, arena.scales.slots
    _write_slopes(arena, k, risk.near[first], risk.slopes)
    _write_slopes(arena, k, risk.near[second], risk.product)
    own = other = shared = 0.0
    for i in range(arena.model.point_size):
        a, b = risk.slopes[i] * sizes[i], risk.product[i] * sizes[i]
        own, other, shared = own + a * a, other + b * b, shared + a * b
    if shared < -(1 - tuning.CLEAR) * math.sqrt(own * other):
        ratio = math.sqrt(own / other)
        room = _slack(arena, k, risk.near[first]) + ratio * _slack(arena, k, risk.near[second])
        least = risk.least[first] + ratio * risk.least[second]
        reserve = risk.wanted[first] + ratio * risk.wanted[second] - least
        kept = min(0.5 * (1 + tuning.MOST_MARGINS) * max(room, 0.0) / least, 1.0) if least else 1.0
        spare = max(tuning.MOST_MARGINS * room - least, 0.0)
        spared = min(spare / reserve, 1.0) if reserve else 1.0
        risk.has_given_way |= min(kept, spared) < 1
        for turn in range(2):
            i = second if turn else first
            risk.wanted[i] = kept * risk.least[i] + spared * (risk.wanted[i] - risk.least[i])
            risk.least[i] *= kept


def _is_near(arena: Arena, k: int, side: int, margins: float) -> bool:
    """Whether the plan is within that many margins of a limit."""
    sides = arena.model.constraints
    reach = margins * arena.model.margins[k, sides.columns[side]]
    return _slack(arena, k, side) < reach + tuning.CLEAR * arena.scales.slots[sides.slots[side]]


def _renew_stage(arena: Arena, k: int, renews_all: bool) -> bool:
    """True if a margin that the plan meets has changed by more than it can ignore."""
    model, sides, risk, count = arena.model, arena.model.constraints, arena.risk, 0
    margins, is_met = model.margins[k], renews_all
    for side in range(sides.watched):
        is_met |= _is_near(arena, k, side, 1.0) and _has_margin(arena, k, side)
    for side in range(sides.watched if is_met else 0):
        was_near = _is_near(arena, k, side, 2.0)
        if (renews_all or was_near) and _has_margin(arena, k, side):
            margin, risk.least[count] = _margin(arena, k, side)
            if margin < math.inf and (was_near or _slack(arena, k, side) < 2 * margin):
                risk.near[count], risk.wanted[count] = side, margin
                count += 1
            elif margin < math.inf:
                margins[sides.columns[side]] = margin
    for first in range(count):
        for second in range(first):
            _give_way(arena, k, first, second)
    has_changed = False
    for i in range(count):
        column = sides.columns[risk.near[i]]
        larger = max(margins[column], risk.wanted[i])
        if _slack(arena, k, risk.near[i]) < (1 + tuning.MARGIN_TOLERANCE) * larger:
            has_changed |= abs(risk.wanted[i] - margins[column]) > tuning.MARGIN_TOLERANCE * larger
        margins[column] = risk.wanted[i]
    return has_changed


def renew_margins(arena: Arena, last: int, renews_all: bool) -> bool:
    """Up to each scenario's stage `last`: all, or those that the plan meets and the action's own.

    True as for `_renew_stage`.
    """
    model, has_changed = arena.model, False
    if arena.scales.is_measured and arena.plan.cost < math.inf:
        _forget_slopes(arena)
        arena.risk.has_given_way &= last < model.horizon
        for number in range((model.horizon + 1) // model.period):
            for k in range(min(last + 1, model.period)):
                has_changed |= _renew_stage(arena, number * model.period + k, renews_all or k <= 1)
    return has_changed


def reassess(arena: Arena) -> None:
    """The plan, under margins that have changed."""
    plan, was_constrained = arena.plan, arena.plan.is_constrained
    plan.is_constrained = 1
    assess(arena, plan.cost - plan.soft_cost)
    plan.is_constrained, plan.is_clear = was_constrained or plan.violation > 0, 0


def settle_margins(arena: Arena, iterations: int) -> None:
    """Margins follow the plan, and the plan follows them, for as long as its budget lasts.

    A warm step checks only those on which its action rests. The next step renews the others.
    """
    plan, horizon = arena.plan, arena.model.horizon
    for _ in range(tuning.MARGIN_ROUNDS if arena.model.has_margins else 0):
        if plan.outcome > INFEASIBLE:
            return
        if not renew_margins(arena, horizon if arena.search.is_cold else 1, True):
            return
        if not arena.search.is_cold:
            renew_margins(arena, horizon, True)
        reassess(arena)
        if plan.iterations >= iterations or is_late(arena, arena.search.iteration_seconds):
            plan.outcome = RUNNING if plan.outcome == CONVERGED else plan.outcome
            return
        optimise(arena, iterations)
