"""The trials of one iteration, as offsets from the plan's feedback law.

    offset = mean + α · step + amplitude · deviation · noise

Coloured noise is dear to make and cheap to mix. So each sequence is a random rotation of two
windows of a fixed pool, which has the pool's spectrum and variance. On an unstable plant any
early noise ruins the rest of a plan, so some trials have none until a random stage.
"""

import math

from fhdp_mpc.compiler.seam import LANES
from fhdp_mpc.solver.arena import NEWTON, NOISE_BLOCKS, PATH_INTEGRAL, Arena
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.core.algebra import blocks_in
from fhdp_mpc.solver.core.mpc.random_plans import uniform
from fhdp_mpc.solver.core.native import in_lane, lanes, tail
from fhdp_mpc.solver.records import Vector


def _window(arena: Arena, number: int, draw: int) -> Vector:
    """N stages of four sequences. The pool's rows have 3N."""
    row = arena.sampler.pool[int(NOISE_BLOCKS * uniform(number, draw))]
    return tail(row, LANES * int(2 * arena.model.horizon * uniform(number, draw + 1)))


def _draw_block(arena: Arena, block: int, amplitude: float) -> None:
    model, proposal, trials = arena.model, arena.proposal, arena.trials
    number = arena.multistart.next_plan
    arena.multistart.next_plan += 1
    if arena.sampler.update == NEWTON:
        for lane in range(LANES):
            trials.lengths[LANES * block + lane] = tuning.LONGEST_STEP * uniform(number, lane)
    points, lengths = lanes(trials.points)[block], lanes(trials.lengths)[block]
    onset = 0
    if uniform(number, LANES) < arena.sampler.late_share:
        onset = int(model.horizon * uniform(number, LANES + 1))
    for j in range(model.control_size):
        draw = LANES + 2 + 6 * j
        first, second = lanes(_window(arena, number, draw)), lanes(_window(arena, number, draw + 2))
        cos = 2 * uniform(number, draw + 4) - 1
        sin = math.sqrt(1 - cos * cos) * (1.0 if uniform(number, draw + 5) < 0.5 else -1.0)
        for k in range(model.horizon):
            noise = (cos * first[k] + sin * second[k]) * (amplitude * proposal.deviations[k, j])
            offset = proposal.mean[k, j] + lengths * proposal.step[k, j]
            points[k, model.state_size + j] = offset + noise if k >= onset else offset


def draw_trials(arena: Arena) -> None:
    """The first have no noise: the plan, the centre of the draws, and the elites that were kept."""
    model, sampler, proposal = arena.model, arena.sampler, arena.proposal
    n, m, end, amplitude = model.state_size, model.point_size, model.horizon, proposal.width
    for block in range(blocks_in(sampler.count)):
        _draw_block(arena, block, amplitude)
        amplitude *= sampler.taper
    for trial in range(1 if sampler.update == PATH_INTEGRAL else 2 + proposal.kept_count):
        path = in_lane(arena.trials.points, trial)
        if trial == 1:
            path[:end, n:m] = proposal.mean[:, :] + proposal.step[:, :]
        else:
            path[:end, n:m] = proposal.kept[trial - 2, :, :] if trial else 0.0
