"""The dynamics' slopes by statistical linearisation, with whole rollouts as the points.

At each stage, with δ the departure of a rollout from the mean of them all:

    M ← ρ M + Σ δz (δz, δx′ − δx)ᵀ          F = (I 0) + ((M_zz + ridge)⁻¹ M_zx)ᵀ

The moments M outlive iterations and steps, so a fit may have more unknowns than one iteration has
rollouts. The ridge is a share of each variance, so no unit matters.
"""

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import blocks_in, copy, fill, multiply, solve_definite
from fhdp_mpc.solver.core.native import in_lane, lanes, stride


def forget_rollouts(arena: Arena) -> None:
    if arena.sampler.memory:
        moments = arena.proposal.moments
        fill(moments[0, 0], 0.0, arena.model.horizon * stride(moments))


def shift_rollouts(arena: Arena) -> None:
    if arena.sampler.memory:
        moments = arena.proposal.moments
        copy(moments[0, 0], moments[1, 0], arena.model.shifted_stages * stride(moments))


def add_rollouts(arena: Arena, count: int) -> None:
    """The first trials in the sampler's `order`, whose mean is its `centre`."""
    model, sampler, moments = arena.model, arena.sampler, arena.proposal.moments
    n, m, rows, centre = model.state_size, model.point_size, sampler.departures, sampler.centre
    width = LANES * blocks_in(m)
    for block in range(blocks_in(model.horizon * stride(moments))):
        lanes(moments[0, 0])[block] *= sampler.memory
    for k in range(model.horizon):
        for place in range(count):
            path, row = in_lane(arena.trials.points, sampler.order[place]), rows[place]
            row[:m] = path[k, :m] - centre[k, :m]
            row[width : width + n] = path[k + 1, :n] - centre[k + 1, :n] - row[:n]
        multiply(moments[k], rows, rows, m, count, width + n, True)


def fit_slopes(arena: Arena, k: int) -> None:
    """Fill the stage's `jacobian`."""
    n, m, system = arena.model.state_size, arena.model.point_size, arena.scratch.system
    width = LANES * blocks_in(m)
    for j in range(m):
        copy(system[j], arena.proposal.moments[k, j], width + n)
        least = (tuning.NEGLIGIBLE * arena.scales.slots[j]) ** 2  # for a slot that no noise moves
        system[j, j] += tuning.RIDGE * system[j, j] + least
    is_solved = solve_definite(system, m, 0, width + n) < 0
    for i in range(n):
        copy(arena.stage.jacobian[i], arena.scratch.identity[i], m)
        if is_solved:
            for j in range(m):
                arena.stage.jacobian[i, j] += system[j, width + i]
