"""Lays out an arena. Nothing is allocated while solving."""

import math
from dataclasses import dataclass

import numpy as np

from fhdp_mpc.compiler.seam import LANES, padded
from fhdp_mpc.problem.grid import MAX_ARENA_BYTES
from fhdp_mpc.solver import records
from fhdp_mpc.solver.arena import (
    BEAM_WIDTH,
    MOST_KEPT,
    REFINED_COUNT,
    SEQUENCE_COUNT,
    SURVEY_ROWS,
    TRIAL_COUNT,
    Arena,
)
from fhdp_mpc.solver.records import Record, aligned_zeros

# Pages that a problem never touches, such as those for constraints that stay far, cost nothing.

Shapes = dict[str, tuple[int, ...]]


@dataclass(frozen=True, kw_only=True)
class Sizes:
    states: int
    controls: int
    horizon: int
    slots: int
    outputs: int = 0  # of the larger constraint function
    samples: int = 0  # on the largest stencil
    changes: int = 0  # numbers that those give
    estimates: int = 0
    readings: int = 0  # that a filter takes, if there is one
    setpoints: int = 0
    seeks_rest: bool = False  # for a setpoint, or for the goal of a cost function
    delay: int = 0  # the longest
    levels: int = 0  # controls that have them
    has_pins: bool = False
    history: int = 0
    rollouts: int = 0  # of a sampling method
    fits_rollouts: bool = False
    has_margins: bool = False


def _named(*groups: tuple[tuple[int, ...], str]) -> Shapes:
    return {name: shape for shape, names in groups for name in names.split()}


def _batches(sizes: Sizes, count: int, outputs: int) -> Shapes:
    """Samples as kernels take and give them, and their values by row."""
    blocks = padded(count) // LANES
    return {
        "points": (blocks, LANES * (sizes.states + sizes.controls)),
        "images": (blocks, LANES * max(sizes.states, outputs)),
        "values": (count, padded(outputs)),
    }


def _filter_shapes(sizes: Sizes) -> dict[str, Shapes]:
    readings, outputs = sizes.readings, max(sizes.states, sizes.readings)
    size = padded(sizes.estimates + sizes.states) if readings else 0
    rows, width = 2 * size + readings, size + padded(readings)
    return {
        "sensors": _named(
            ((readings,), "reading noise periods"),
            ((readings, readings), "noise_root"),
            ((min(size, sizes.states),) * 2, "process_covariance"),
            ((sizes.states,), "state_periods"),
            ((0,), "held_columns"),
            ((sizes.states // 4, readings), "is_odd"),
        ),
        "filter": _named(
            ((sizes.estimates,), "columns is_positive widest_logarithm prior trends"),
            ((sizes.estimates, 2), "spreads"),
            ((size,), "mean"),
            ((size, size), "covariance"),
            ((sizes.states,), "noise recent_state last_errors echoes"),
            ((readings,), "outlier_runs"),
            ((0,), "held_values"),
        ),
        "filter_scratch": _batches(sizes, 2 * size + 1, outputs)
        | _named(
            ((size, size + 1), "root"),
            ((rows, width), "factor"),
            ((rows,), "reaches shares"),
            ((outputs,), "expected errors"),
            ((width,), "gains change inflation is_excited"),
        ),
    }


def _risk_shapes(sizes: Sizes) -> dict[str, Shapes]:
    stages, slots = (sizes.horizon + 1, padded(sizes.slots)) if sizes.has_margins else (0, 0)
    state = min(padded(sizes.states), slots)
    return {
        "model": {"margins": (stages, 2 * slots)},
        "risk": _named(
            ((state, state), "noise"),
            ((stages,), "linearised"),
            ((stages, sizes.controls), "recourses"),
            ((stages, sizes.estimates, slots), "parameter_slopes"),
            ((slots + padded(sizes.estimates),), "slopes joint product reaches responses ramps"),
            ((2 * slots,), "near wanted least"),
        ),
    }


def _equilibrium_shapes(sizes: Sizes) -> dict[str, Shapes]:
    m = sizes.states + sizes.controls if sizes.seeks_rest else 0
    row, residuals = padded(m + 1), padded(sizes.states + sizes.setpoints)
    return {
        "equilibrium": _named(((row,), "anchor sizes")),
        "equilibrium_scratch": _batches(sizes, 2 * m + 1, residuals)
        | _named(
            ((row,), "start point trial lows highs sizes"),
            ((2 * m + 1,), "offsets"),
            ((residuals,), "residuals weights"),
            ((m, residuals), "slopes"),
        ),
    }


def bytes_in(shapes: dict[str, Shapes]) -> int:
    return 8 * sum(math.prod(shape) for fields in shapes.values() for shape in fields.values())


def array_shapes(sizes: Sizes) -> dict[str, Shapes]:
    """By record and field. Refuses a problem for which they are too large."""
    n, s, stages = sizes.states, sizes.controls, sizes.horizon + 1
    m, row, state, slots = n + s, padded(n + s), padded(n), padded(sizes.slots)
    entries = padded(2 * sizes.slots * stages)
    trials, drawn = padded(max(sizes.rollouts, TRIAL_COUNT)), stages if sizes.rollouts else 0
    plan: Shapes = {
        "points": (stages, slots),
        "gains": (stages - 1, s, state),
        "gaps": (stages - 1, state),
        "costates": (stages, state),
        "multipliers": (stages, 2 * slots),
        "history": (padded(sizes.history + 1),),
    }
    shapes: dict[str, Shapes] = {
        "scales": _named(((slots,), "slots"), ((padded(s),), "damping")),
        **dict.fromkeys(("plan", "best", "regulator"), plan),
        "relaxed": plan
        if sizes.levels
        else {name: (0, *shape[1:]) for name, shape in plan.items()},
        "levels": _named(
            ((sizes.levels,), "controls dwells held waits"),
            ((sizes.levels + 1,), "value_starts"),
            ((0,), "values"),
            ((SEQUENCE_COUNT, sizes.levels, padded(stages)), "sequences"),
            ((BEAM_WIDTH,), "merits next_merits choices"),
            ((TRIAL_COUNT,), "tried"),
        ),
        "search": _named(
            ((stages - 1, s), "feedforward clamps"), ((stages - 1, s, state), "multiplier_gains")
        ),
        "trials": _named(
            ((trials // LANES, stages, LANES * sizes.slots), "points"),
            ((trials,), "lengths costs penalties"),
        ),
        "sampler": _named(
            ((padded(s),), "noise"),
            ((0, 0), "pool"),
            ((trials + LANES,), "early_costs order merits weights"),
            ((drawn, slots), "centre"),
            ((trials * sizes.fits_rollouts, row + state), "departures"),
        ),
        "proposal": _named(
            ((drawn, padded(s)), "mean step deviations"),
            ((MOST_KEPT, drawn, padded(s)), "kept"),
            ((stages * sizes.fits_rollouts, row, row + state), "moments"),
        ),
        "stage": _named(
            ((row,), "value_gradient gradient centre reach margin lows highs clamps control_step"),
            ((state, state), "value_hessian"),
            ((row, row), "hessian"),
            ((n, row), "jacobian"),
            ((slots,), "weights"),
        ),
        "curvature": {"stages": (0, m, row)},
        "subproblem": _named(
            ((stages, row), "gradients steps"),
            ((stages, state), "costates"),
            ((stages, m, row), "hessians"),
            ((stages - 1, state, row), "jacobians"),
            ((stages, sizes.outputs, row), "output_jacobians"),
            ((sizes.outputs, row), "further_slopes"),
        ),
        "inequalities": dict.fromkeys(
            records.array_fields(records.field_types(Arena)["inequalities"]), (entries,)
        ),
        "scratch": _named(
            ((row, row), "identity product square root"),
            ((max(n * state, slots, TRIAL_COUNT),), "zeros"),
            ((row,), "vector goal"),
            ((LANES * slots,), "errors"),
            ((row, 2 * row + LANES), "system"),
            ((2 * row // LANES, LANES * slots), "points images"),
            ((sizes.changes,), "changes"),
            ((max(sizes.samples + LANES, trials),), "scores"),
            ((padded(2 * m), row), "cloud"),
            ((SURVEY_ROWS, slots), "survey"),
        ),
        "episode": _named(
            ((row,), "observation control start last_point"),
            ((sizes.delay + 1, padded(s)), "pending"),
            ((stages * sizes.has_pins, 2, padded(s)), "own_limits"),
        ),
        "multistart": _named(
            ((row,), "goal random_low random_high"), ((padded(REFINED_COUNT),), "shortlist merits")
        ),
        **_filter_shapes(sizes),
        "scenarios": _named(((0, 0), "values unlimited")),
        "monitor": _named(
            ((row,), "predicted"),
            (
                (padded(max(n, sizes.readings)),),
                "error last_reading change effect mismatch shortfall",
            ),
        ),
        **_risk_shapes(sizes),
        **_equilibrium_shapes(sizes),
    }
    if (size := bytes_in(shapes)) > MAX_ARENA_BYTES:
        raise ValueError(
            f"This problem needs a workspace of {size:,} bytes, and the limit is "
            f"{MAX_ARENA_BYTES:,}. Shorten the horizon, or use fewer states, constraints or "
            "samples."
        )
    return shapes


def allocate(shapes: dict[str, Shapes]) -> Arena:
    """All zeros. The model's and the options' arrays are left for their owners to give."""
    memory = records.with_records(Arena)
    for name, fields in shapes.items():
        part: Record = getattr(memory, name)
        kinds = records.array_fields(type(part))
        for field, shape in fields.items():
            setattr(part, field, aligned_zeros(*shape).view(kinds[field].dtype))
    np.fill_diagonal(memory.scratch.identity, 1)
    return memory


def trim(memory: Arena) -> None:
    """Shrink a new arena for an export, which lists no further limits and reads no history."""
    memory.options.history_size = 1
    for plan in (memory.plan, memory.best, memory.regulator, memory.relaxed):
        plan.history = plan.history[:LANES]
    count = padded(max(memory.model.constraints.count, 2) * (memory.model.horizon + 1))
    for field in records.array_fields(type(memory.inequalities)):
        setattr(memory.inequalities, field, getattr(memory.inequalities, field)[:count])
