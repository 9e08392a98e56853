"""Controls that are settled already: for one step, their limits close on those values.

A plan starts when the promptest control takes effect. A later one is pinned to its pending values
until its own delay is over, which costs no state.
"""

from fhdp_mpc.solver.arena import Arena, Model
from fhdp_mpc.solver.core.stage import highs_at, lows_at


def pin(model: Model, k: int, j: int, value: float) -> None:
    lows_at(model, k)[model.state_size + j] = highs_at(model, k)[model.state_size + j] = value


def pin_late_controls(arena: Arena) -> None:
    """It comes before any other pin, since it keeps the limits for `unpin`."""
    model, episode = arena.model, arena.episode
    n, s = model.state_size, model.control_size
    for k in range(model.horizon):
        episode.own_limits[k, 0, :s] = lows_at(model, k)[n:]
        episode.own_limits[k, 1, :s] = highs_at(model, k)[n:]
    for j in range(s):
        for k in range(model.lags[j]):
            pin(model, k, j, episode.pending[model.delay + k, j])
    episode.is_pinned = 1


def unpin(arena: Arena) -> None:
    model, episode = arena.model, arena.episode
    for k in range(model.horizon):
        lows_at(model, k)[model.state_size : model.point_size] = episode.own_limits[k, 0, :]
        highs_at(model, k)[model.state_size : model.point_size] = episode.own_limits[k, 1, :]
    episode.is_pinned = 0
