"""Brings the tables of parameters, weights and limits to the present step."""

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import (
    COLUMN,
    LENGTH,
    ORIGIN,
    START,
    TRACK_SIZE,
    WIDTH,
    Arena,
    Function,
    Model,
    Table,
)
from fhdp_mpc.solver.core.algebra import fill
from fhdp_mpc.solver.core.mpc.steady_state import follow_equilibrium
from fhdp_mpc.solver.core.native import call_kernel, stride, tail
from fhdp_mpc.solver.records import Vector


def _follow_tracks(table: Table, time: int, starts: Vector) -> None:
    for number in range(table.track_count):
        track = tail(table.tracks, TRACK_SIZE * number)
        for row in range(table.last_row + 1):
            sample = min(max(time + int(starts[row]) - track[ORIGIN], 0), track[LENGTH] - 1)
            first, source = track[COLUMN], track[START] + sample * track[WIDTH]
            table.rows[row, first : first + track[WIDTH]] = table.samples[source:]


def _apply_rule(arena: Arena, rule: Function, parameters: Vector, first: int) -> None:
    """Work out the goals of the entries of z from `first` on."""
    if rule.values:
        points, images = arena.scratch.points[0], arena.scratch.images[0]
        fill(points, 0.0, LANES * arena.model.point_size)
        call_kernel(rule.values, (parameters, points, 0, images, 0, 1))
        for i in range(rule.size):
            parameters[arena.model.goal_columns[first + i]] = images[LANES * i]


def apply_goal_rules(arena: Arena, parameters: Vector) -> None:
    model = arena.model
    _apply_rule(arena, model.goal_rule, parameters, 0)
    if model.control_goal_rule.values:
        _apply_rule(arena, model.control_goal_rule, parameters, model.state_size)
        _apply_rule(arena, model.goal_rule, parameters, 0)  # either may read the other


def follow_parameters(model: Model, time: int) -> None:
    _follow_tracks(model.parameters, time, model.starts)
    if model.has_clock:
        rows, count = model.parameters.rows, model.parameters.last_row + 1
        rows[:count, model.time_column] = (time + model.starts[:count]) * model.dt


def follow_tracks(arena: Arena) -> None:
    model, time = arena.model, arena.episode.time
    follow_parameters(model, time)
    _follow_tracks(model.weights, time, model.starts)
    _follow_tracks(model.limits, time, model.starts)
    if model.has_factors and model.weights.track_count:  # the one track fills whole rows
        for row in range(model.weights.last_row + 1):
            model.weights.rows[row, : stride(model.weights.rows)] *= model.factors[row]


def update_goals(arena: Arena) -> None:
    """Those that follow from other parameters."""
    model = arena.model
    is_stale = arena.episode.rules_are_stale or model.parameters.track_count or model.has_clock
    if model.has_setpoint:
        if is_stale or model.limits.track_count:
            follow_equilibrium(arena)
    elif is_stale:
        for row in range(model.parameters.last_row + 1):
            apply_goal_rules(arena, model.parameters.rows[row])


def update_tables(arena: Arena) -> None:
    follow_tracks(arena)
    update_goals(arena)
