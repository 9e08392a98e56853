"""The core's single entry point."""

from fhdp_mpc.solver.arena import (
    ADOPT,
    BACKWARD,
    BEGIN,
    FINISH,
    RUNNING,
    STEP,
    TRY_STEPS,
    UPDATE_TABLES,
    Arena,
)
from fhdp_mpc.solver.core.backward import backward_pass
from fhdp_mpc.solver.core.finish import finish
from fhdp_mpc.solver.core.forward import STEPPING, adopt, roll_out
from fhdp_mpc.solver.core.native import native
from fhdp_mpc.solver.core.step import begin, step
from fhdp_mpc.solver.core.tables import update_tables


@native
def run(arena: Arena, command: int, argument: int) -> int:
    """Carry out one of the commands in `solver.arena`."""
    if command == STEP:
        return step(arena)
    if command == BACKWARD:
        arena.search.drops_curvature = 0
        return backward_pass(arena)
    if command == FINISH:
        finish(arena)
    elif command == UPDATE_TABLES:
        update_tables(arena)
    elif command == BEGIN:
        begin(arena)
    elif command == TRY_STEPS:
        roll_out(arena, argument, STEPPING)
    elif command == ADOPT:
        adopt(arena, argument, 1.0)
    return arena.plan.outcome if command == BEGIN else RUNNING
