"""Tries an env's snapshots: each must do what the env that it was taken of goes on to do."""

import math
import time
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from fhdp_mpc.adapters.env_model import introspection, private
from fhdp_mpc.adapters.env_model.introspection import Layers, is_simulator
from fhdp_mpc.adapters.env_model.isolation import isolated, watched
from fhdp_mpc.adapters.env_model.noise import generators_of
from fhdp_mpc.adapters.env_model.snapshots import Snapshots, anew, scalars_of
from fhdp_mpc.adapters.env_model.trials import UnfaithfulError
from fhdp_mpc.adapters.pacing import Pace
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.shooting import Outcome

_EPISODES, _STEPS, _FEW_STEPS, _RUNS = 4, 16, 3, 4
_SLOW_STEP = 0.02  # seconds, past which an episode has few steps
# Of a quantity's range. A simulator's copy may lack the first guesses of its contact solver.
_EXACT, _NEAR = 1e-9, 0.02
_LEAST_WORK = 0.1
_DEPTH = 4  # of a setting's path


def probe(model: Snapshots, lost: set[str]) -> Pace:
    """`lost` gets the names of the attributes that cannot be copied."""
    live, is_given = model.live, bool(model.get_state)
    before = private.fingerprint(live[-1])
    with isolated(live):
        trial = private.private_copy(live, lost, shares=is_given)
    if is_given and lost and (other := anew(live[0])) is not None:
        trial, model.twin = private.private_copy(live, core=other), anew(live[0])
        other.reset(seed=0), model.twin.reset(seed=0)
        model.handles = {
            name for name, _ in scalars_of(other).items() ^ scalars_of(model.twin).items()
        }
    with isolated(live), model.putting_back():
        error, pace = _compare(model, trial)
        if error > _EXACT and not is_given:
            model.in_place = False
            error, pace = _compare(model, private.private_copy(live))
    if not is_given and private.fingerprint(live[-1]) != before:
        raise UnfaithfulError("stepping a copy has changed the env itself")
    if error > _NEAR:
        raise UnfaithfulError("from the same state, a copy goes another way")
    return pace


def _compare(model: Snapshots, trial: Layers) -> tuple[float, Pace]:
    """The mean distance between `trial` and its snapshots, in the quantity where it is most."""

    def play_on(plan: Array, seed: int) -> Outcome:
        itself = trial, generators_of(trial)
        with watched():
            return model.play(lambda: itself, 1, plan, seed)

    times: list[list[Array]] = []
    pairs, ticks, fault, moved, has_ended = [], [0.0], None, set(), False
    for seed in range(_EPISODES):
        is_quick = times and _usual(times)[0] < _SLOW_STEP
        steps, random = _STEPS if is_quick else _FEW_STEPS, np.random.default_rng(seed)
        drawn = np.array([model.actions.sample(random) for _ in range(_RUNS)])
        plan = drawn[np.arange(steps) * _RUNS // steps]  # a control that is held goes further
        with watched(), suppress(Exception):  # it may need options, and be under way already
            trial[-1].reset(seed=seed)
        if seed % 2 and play_on(plan[-1:], seed).terminated:
            trial[-1].reset(seed=seed)
        rewind, before = model.snapshot(trial, {}), introspection.contents(trial)
        clocks = [(each, each.time) for each in private.reachable(*trial) if is_simulator(each)]
        real, noisy = play_on(plan, seed), model.play(rewind, 1, plan, seed + _EPISODES)
        rewind_time = _timed(model.play, rewind, 1, plan[:0], seed)[1]
        twin, seconds = _timed(model.play, rewind, 1, plan, seed)
        stepping = np.maximum(seconds - rewind_time, 0.1 * seconds)
        times.append([stepping / max(twin.stages, 1), rewind_time])
        if twin.error and twin.stages < real.stages:
            if model.is_hidden or model.get_state:
                raise UnfaithfulError(f"a copy of it raises {twin.error!r}") from twin.error
            return math.inf, Pace(None, 0, 0, False)
        fault, model.is_simulated = real.error or fault, bool(clocks)
        model.is_noisy |= not np.allclose(noisy.rewards, twin.rewards, 1e-9, 0, equal_nan=True)
        has_ended |= real.terminated
        if real.stages:
            pairs.append([np.c_[one.rewards, one.features][: real.stages] for one in (real, twin)])
            ticks += [(each.time - then) / real.stages for each, then in clocks]
        moved |= introspection.differences(before, introspection.contents(trial))
    if not pairs:
        raise UnfaithfulError(f"a copy of it raises {fault!r}") from fault
    settings = [
        leaf
        for leaf in introspection.leaves_of(trial)
        if leaf.path not in moved and leaf.is_setting(trial)
        if len(leaf.path) <= _DEPTH and all(isinstance(key, str) for _, key in leaf.path[1:])
    ]
    model.settings = introspection.named(settings)
    model.defaults = introspection.values_of(model.settings, trial)
    reals, twins = np.nan_to_num(np.hstack(pairs), posinf=0, neginf=0)
    error = (np.abs(reals - twins).mean(axis=0) / (np.ptp(reals, axis=0) + 1e-6)).max()
    told = [max(ticks), getattr(trial[0], "dt", None), getattr(trial[0], "tau", None)]
    dt = next((float(each) for each in told if isinstance(each, Real) and float(each) > 0), None)
    step_time, rewinding = _usual(times)
    is_flat = np.ptp(reals[:, 0]) == 0 >= reals[0, 0]
    return error, Pace(dt, step_time, rewinding, is_flat, has_ended)


def _timed(play: Any, *arguments: Any) -> tuple[Outcome, Array]:
    wall, work = time.perf_counter(), time.process_time()
    outcome = play(*arguments)
    return outcome, np.array([time.perf_counter() - wall, time.process_time() - work])


def _usual(times: list[list[Array]]) -> Array:
    """In processor time, which other programs do not add to, unless the env always waits."""
    wall, work = np.min(times, axis=0)[:, 0], np.median(np.min(times, axis=2), axis=0)
    return np.where(work > _LEAST_WORK * wall, work, wall)
