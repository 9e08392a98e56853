"""The prediction-error method: the parameters under which a Kalman filter is least surprised.

The filter keeps the model beside the data, so the plant may be unstable, and its innovations owe
nothing to earlier controls, so the log may be taken in closed loop.
"""

from typing import Any

import numpy as np

from fhdp_mpc.agent.estimation import checked_observer
from fhdp_mpc.fitting import report
from fhdp_mpc.fitting.filtering import LogFilter
from fhdp_mpc.fitting.logs import Logs, checked_logs
from fhdp_mpc.fitting.result import Fit
from fhdp_mpc.fitting.scoring import Noise, Optimum, Prior, maximise
from fhdp_mpc.lowering.cells import Values
from fhdp_mpc.lowering.priors import checked_priors, plant_parameters
from fhdp_mpc.lowering.program import Program
from fhdp_mpc.lowering.sensing import Probe
from fhdp_mpc.problem.observer import Observer
from fhdp_mpc.problem.parameters import Schedule
from fhdp_mpc.problem.problem import Problem, checked_problem
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.core.tuning import OUTLIER

MAX_ENTRIES = 200
# In log-likelihood. One needless unknown gains this much in about one log of a thousand.
_SIGNIFICANT = 5.0
_MOST_ROUNDS = 4  # of marking outliers anew


def fit(
    problem: Problem,
    controls: Any,
    measurements: Any,
    *,
    estimate: Any = None,
    observer: Observer | None = None,
) -> Fit:
    """The most likely parameters for a log, from the problem's own as a guess.

    Args:
        problem: Its dynamics are the model. Its cost and its limits play no part.
        controls: (T, s), as an array or a data frame; or a list of those, for several logs.
        measurements: (T, m) likewise. Reading k is taken before control k, and NaN is no reading.
        estimate: A list of names, by default of all the parameters. A mapping from names to
            standard deviations makes the guess a prior, which counts beside the log.
        observer: What the sensors read, and the noises. Without one the readings are the whole
            state, and the noises are found too.
    """
    problem = checked_problem(problem)
    program = Program(problem, checked_observer(observer))
    given = Values.of(problem).parameters
    if estimate is None:
        names = plant_parameters(problem)
        estimate = [name for name in names if not isinstance(given[name], Schedule)]
    priors = checked_priors(problem, estimate)
    if not 0 < (layout := priors.layout).size <= MAX_ENTRIES:
        raise ValueError(
            f"fit estimates from 1 to {MAX_ENTRIES} numbers, and was asked for {layout.size}. "
            "Declare them with Problem(parameters=), and name those that are unknown in estimate."
        )
    guess, deviations = priors.at(given)
    prior = Prior(guess, np.where(priors.spreads[:, 0], deviations, np.inf))
    logs = checked_logs(controls, measurements, problem.control_size, program.reading_size)
    passes = LogFilter(program, program.layout.table(given), priors.columns, logs)
    with np.errstate(all="ignore"):
        stated = _set_up(passes, problem, observer, logs)
        best = _search(passes, prior, stated, program, observer is not None)
        states = logs.split(passes.smoothed_states(best.values, best.noise.variances))
    parameters = priors.named(best.values)
    spread, doubts = report.uncertainty(best, prior, layout)
    log = passes.record
    return Fit(
        parameters=parameters,
        deviations=priors.named(spread),
        states=states if logs.is_list else states[0],
        problem=problem.replace(parameters=parameters),
        message=report.message(best, passes, doubts, observer is not None),
        _traces={
            "names": logs.names,
            "lengths": logs.lengths,
            "readings": logs.readings,
            "innovations": np.where(passes.present, log.innovations, np.nan),
            "deviations": np.sqrt(log.variances),
            "outliers": passes.present & ~passes.used,
        },
    )


def _set_up(passes: LogFilter, problem: Problem, observer: Observer | None, logs: Logs) -> Array:
    """Tell the filter of its start and its sensors. Returns the variances that the user stated."""
    log, n, readings = passes.record, problem.state_size, logs.readings
    probe = Probe(problem, observer, log.reading_size)
    log.reading_periods[:] = probe.periods()
    if observer:
        log.starts[:, :n], log.start_covariance[:n, :n] = probe.start, np.diag(probe.deviation**2)
        log.process_covariance[:n, :n] = observer.covariance("process", n)
        noise = observer.covariance("measurement", log.reading_size)
        log.reading_covariance[:, : len(noise)] = noise
        log.is_correlated = bool(np.tril(noise, -1).any())
    else:
        for start, own in zip(log.starts, logs.split(readings), strict=True):
            start[:n] = own[np.isfinite(own).argmax(axis=0), np.arange(n)]
        if np.isnan(log.starts).any():
            raise ValueError(
                f"State {np.isnan(log.starts).any(axis=0).argmax()} has no reading in a whole log. "
                "Give an Observer, which says what is measured and where the state starts."
            )
        log.start_covariance[:n, :n] = np.diag(np.nanvar(readings, axis=0))
    for is_odd in filter(np.any, map(probe.odd_readings, problem.quaternions)):
        for own, start in zip(logs.split(readings), log.starts, strict=True):
            own[:, is_odd] = _with_steady_sign(own[:, is_odd], probe.read(start[:n])[is_odd])
    # Nothing is known better than it is rounded, and a log with no noise needs a floor.
    process, sensors = np.diag(log.process_covariance)[:n], np.diag(log.reading_covariance)
    sizes = np.nan_to_num(np.nanmedian(np.abs(np.vstack([readings, np.zeros(len(sensors))])), 0))
    return np.append(process + 1e-100, sensors + (1e-9 * sizes) ** 2 + 1e-40)


def _with_steady_sign(quaternions: Array, start: Array) -> Array:
    """q and −q are one attitude. Each reading takes the sign that lies nearer to the last."""
    rows = np.flatnonzero(np.isfinite(quaternions).all(axis=1))
    known = np.vstack([start, quaternions[rows]])
    flips = np.where(np.sum(known[1:] * known[:-1], axis=1) < 0, -1, 1)
    quaternions[rows] *= np.cumprod(flips)[:, np.newaxis]
    return quaternions


def _search(
    passes: LogFilter, prior: Prior, stated: Array, program: Program, has_observer: bool
) -> Optimum:
    """With little process noise the filter is a simulation, whose fit has many local optima.

    So the guess's errors first count as process noise, whose amount shrinks as they do.
    """
    log, n = passes.record, passes.record.state_size
    # How much each reading moves in a step is a generous first guess of its noise.
    moves = np.zeros(log.reading_size)
    for index, column in enumerate(log.readings.T):
        changes = np.diff(column[np.isfinite(column)])
        moves[index] = np.median(changes[changes != 0] ** 2) if changes.any() else 0
    first = Noise.fixed(stated if has_observer else stated + np.tile(moves, 2))
    passes.mark_outliers(prior.guess, first.known)
    if not program.is_all_compiled:
        passes.probe_precision()
    errors = passes.step_errors(prior.guess, 0.3 * prior.sizes(prior.guess))
    if not has_observer:
        return _settle(passes, prior, prior.guess, _all_unknown(stated, errors + moves, moves))

    shape = np.append(errors, np.zeros(log.reading_size))[:, np.newaxis]
    passes.mark_outliers(prior.guess, stated + shape[:, 0])
    rough = maximise(passes, prior, prior.guess, Noise(stated, shape, np.ones(1)), is_rough=True)
    passes.mark_outliers(rough.values, rough.noise.variances)
    loose = passes.innovations(rough.values, rough.noise.variances)
    best = maximise(passes, prior, rough.values, Noise.fixed(stated))
    tight = passes.innovations(best.values, stated)
    squares = np.minimum(tight.errors**2 / tight.variances, OUTLIER**2)
    is_plausible = squares.mean() < 1 + 4 * np.sqrt(2 / len(squares))
    if is_plausible and tight.cost() < loose.cost() + _SIGNIFICANT:
        has_changed = passes.mark_outliers(best.values, stated)
        return _settle(passes, prior, best.values, best.noise) if has_changed else best
    passes.innovations(rough.values, rough.noise.variances)
    travel = np.median(np.diff(log.states[: max(passes.finite_steps, 2), :n], axis=0) ** 2, axis=0)
    process = rough.noise.variances[:n] + 1e-2 * np.nan_to_num(travel)
    return _settle(passes, prior, rough.values, _all_unknown(stated, process, moves))


def _all_unknown(stated: Array, process: Array, sensors: Array) -> Noise:
    return Noise(stated, np.eye(len(stated)), stated + np.append(process, sensors))


def _settle(passes: LogFilter, prior: Prior, values: Array, noise: Noise) -> Optimum:
    """Fit and mark the outliers in turn, until the marks stay."""
    passes.mark_outliers(values, noise.variances)
    if passes.finite_steps < passes.record.length:
        log, last = passes.record, max(passes.finite_steps - 1, 0)
        raise ValueError(
            f"With these parameters the model gives NaN or inf at step {log.times[last]} of log "
            f"{np.sum(log.times[: last + 1] == 0) - 1}. Check the guess, the observer's "
            "initial_state, and that the log's units and its time step are the model's."
        )
    best = maximise(passes, prior, values, noise)
    for _ in range(_MOST_ROUNDS):
        if not passes.mark_outliers(best.values, best.noise.variances):
            break
        best = maximise(passes, prior, best.values, best.noise)
    return best
