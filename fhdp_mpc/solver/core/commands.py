"""The core's single entry point."""

from fhdp_mpc.solver.arena import (
    BACKWARD,
    BEGIN,
    ELAPSE,
    ESTIMATE_AFRESH,
    FINISH,
    LINEARISE,
    OPTIMISE,
    RESET,
    STEP,
    UPDATE_TABLES,
    Arena,
)
from fhdp_mpc.solver.core.ddp import backward_pass
from fhdp_mpc.solver.core.mpc.margins import linearise_plan
from fhdp_mpc.solver.core.mpc.prediction import set_elapsed
from fhdp_mpc.solver.core.mpc.setters import estimate_afresh
from fhdp_mpc.solver.core.mpc.start import close_gaps, reset
from fhdp_mpc.solver.core.mpc.step import begin, set_terms, step
from fhdp_mpc.solver.core.mpc.tables import update_tables
from fhdp_mpc.solver.core.optimise import optimise


def run(arena: Arena, command: int, argument: int) -> int:
    """Carry out one of the commands in `solver.arena`."""
    if command == STEP:
        return step(arena)
    if command == BACKWARD:
        return backward_pass(arena, arena.model.value_expansion)
    if command == FINISH:
        close_gaps(arena)
    elif command == UPDATE_TABLES:
        update_tables(arena)
    elif command == LINEARISE:
        linearise_plan(arena)
    elif command == ELAPSE:
        set_elapsed(arena, arena.episode.elapsed)
    elif command == ESTIMATE_AFRESH:
        estimate_afresh(arena)
    elif command == RESET:
        reset(arena)
    elif command == BEGIN:
        set_terms(arena)
        begin(arena)
    elif command == OPTIMISE:
        optimise(arena, argument)
    return arena.plan.outcome if command >= BEGIN else 0
