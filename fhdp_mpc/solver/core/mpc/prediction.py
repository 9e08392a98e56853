"""Sets each observation beside its prediction, and notices a plant that does not follow the model.

The correlation of an error e to a predicted change d is 2ed / (e² + d²). Its running mean is about
0 under noise and pushes, however large, and ±1 for a plant that keeps failing to make that change.

- The mismatch takes the d of one step before, which even the sensors' noise is independent of.
- The shortfall takes what the last control was to do, and so is quicker where controls chatter.
  Feedback of the sensors' noise makes it positive, so only a negative one counts.
"""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import MOST_ELAPSED, Arena
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import copy, fill
from fhdp_mpc.solver.core.estimation.excitation import follow_correlation
from fhdp_mpc.solver.core.mpc.tables import follow_parameters
from fhdp_mpc.solver.core.native import call_kernel, lanes
from fhdp_mpc.solver.core.state import difference, wrapped


def forget_predictions(arena: Arena) -> None:
    monitor = arena.monitor
    fill(monitor.error, 0.0, monitor.count)
    fill(monitor.change, 0.0, monitor.count)
    fill(monitor.mismatch, 0.0, monitor.count)
    fill(monitor.shortfall, 0.0, monitor.count)
    fill(monitor.last_reading, math.nan, monitor.count)
    fill(monitor.predicted, math.nan, arena.model.point_size)
    arena.episode.elapsed, arena.episode.remainder = 1.0, 0.0
    monitor.is_mismatched = arena.episode.skipped = 0


def set_elapsed(arena: Arena, steps: float) -> bool:
    """The clock moves at once, so that what is set from now on counts from the coming step."""
    episode = arena.episode
    if not 0 <= steps <= MOST_ELAPSED:
        return False
    episode.time -= episode.skipped
    episode.elapsed = steps if episode.has_acted else 1.0
    episode.skipped = max(int(episode.elapsed + episode.remainder + 0.5), int(not episode.time)) - 1
    episode.time += episode.skipped
    return True


def predict_state(arena: Arena) -> None:
    """Where the last point leads in the steps that have `elapsed`. An observer has its own."""
    model, monitor, left = arena.model, arena.monitor, arena.episode.elapsed
    state, point, image = monitor.predicted, arena.scratch.points[0], arena.scratch.images[0]
    n, parameters, limits = model.state_size, model.parameters.rows[0], model.limits.rows[0]
    copy(state, arena.episode.last_point, model.point_size)
    fill(monitor.effect, 0.0, monitor.count)
    time = arena.episode.time - arena.episode.skipped
    while left > 0 and not arena.sensors.is_observer:
        for i in range(model.point_size):
            lanes(point)[i] = state[i]
        for i in range(n, model.point_size):  # the second lane has the reference control
            reference = max(parameters[model.goal_columns[i]], limits[i])
            point[LANES * i + 1] = min(reference, limits[model.slot_stride + i])
        call_kernel(model.dynamics.values, (parameters, point, 0, image, 0, 2))
        for i in range(model.observed_size):
            following, period = image[LANES * i], arena.sensors.state_periods[i]
            monitor.effect[i] += min(left, 1.0) * wrapped(following - image[LANES * i + 1], period)
            state[i] = following - max(1 - left, 0.0) * wrapped(following - state[i], period)
        left, time = left - 1, time + 1
        if left > 0:
            follow_parameters(model, time)


def compare_state(arena: Arena) -> None:
    """With its prediction, which was made before any parameter was set for this step."""
    model, episode, monitor = arena.model, arena.episode, arena.monitor
    is_stale = episode.elapsed != 1
    for slot in range(model.state_size, model.point_size):
        is_stale |= monitor.predicted[slot] != episode.last_point[slot]
    if is_stale:
        predict_state(arena)
    difference(model, monitor.error, episode.observation, monitor.predicted, model.observed_size)


def follow_mismatch(arena: Arena) -> None:
    """An error that adds up to less than a scale along a whole plan is left to feedback."""
    model, monitor, sensors = arena.model, arena.monitor, arena.sensors
    readings = sensors.reading if sensors.is_observer else arena.episode.observation
    periods = sensors.periods if sensors.is_observer else sensors.state_periods
    bar = tuning.MISMATCH / (1 + monitor.is_mismatched)  # so that the message does not flicker
    monitor.is_mismatched = 0
    for i in range(monitor.count):
        error = monitor.error[i]
        floor = 0.0 if model.measurement.values else (arena.scales.slots[i] / model.period) ** 2
        floor += sensors.noise[i] if sensors.is_observer else 0.0
        follow_correlation(monitor.mismatch, i, error, monitor.change[i], floor, tuning.SLOW_RATE)
        follow_correlation(monitor.shortfall, i, error, monitor.effect[i], floor, tuning.SLOW_RATE)
        monitor.is_mismatched |= max(abs(monitor.mismatch[i]), -monitor.shortfall[i]) > bar
        if math.isfinite(readings[i]):
            monitor.change[i] = wrapped(readings[i] - monitor.last_reading[i], periods[i]) - error
            monitor.last_reading[i] = readings[i]
