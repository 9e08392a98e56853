"""The functions that an exported controller offers, but for its setters."""

from fhdp_mpc.compiler.instructions import literal
from fhdp_mpc.export.controller import Controller
from fhdp_mpc.export.maps import Maps
from fhdp_mpc.export.routines import BAD_INPUT, Module
from fhdp_mpc.solver import arena
from fhdp_mpc.solver.reading import STATUSES
from fhdp_mpc.solver.solution import Status

NO_INVERSE = -2
CODES = {Status.CONVERGED: 0, Status.ITERATION_LIMIT: 1, Status.STALLED: 2, Status.FAILED: 3}


def add_step(module: Module, controller: Controller, maps: Maps) -> None:
    taken = "the env's observation" if maps.to_state else "an observation"
    given = "the env's action" if maps.to_action else "a control"
    step = module.add(
        "int step(const double *observation, double *control)",
        f"From {taken} to {given}. After a negative status, `control` is as it was.",
    )
    (observation, control), out, memory = step.arguments, step.out, controller.solver.memory
    if maps.to_state:
        if not memory.sensors.is_observer:  # it might hide a NaN
            step.require("are_finite", observation, maps.observation_size)
        step.apply(maps.to_state, step.at(controller.observation), observation)
    else:
        step.copy(step.at(controller.observation), observation, maps.observation_size)
    outcome = step.call("step.step", "i64", step.at(memory))
    step.leave_if(out.compare("eq", outcome, arena.BAD_START), BAD_INPUT)
    step.leave_if(out.compare("eq", outcome, arena.NO_INVERSE), NO_INVERSE)
    if maps.to_action:
        step.apply(maps.to_action, control, step.at(controller.control))
    else:
        step.copy(control, step.at(controller.control), maps.action_size)
    for each, status in STATUSES.items():
        if status in CODES:
            step.leave_if(out.compare("eq", outcome, each), CODES[status])
    step.result = literal(CODES[Status.STALLED], 1, "i32")


def add_corrections(module: Module, controller: Controller, maps: Maps) -> None:
    """`act`'s `applied` and `elapsed`."""
    memory, program = controller.solver.memory, controller.solver.program
    if maps.to_action and not maps.to_control:
        module.notes.append(f"There is no {module.name}_applied: give the Adapter a to_control.")
    else:
        comment = f"What the plant got, if not what {module.name}_step gave, and in the same units."
        routine = module.add("int applied(const double *control)", comment)
        (control,), size = routine.arguments, len(controller.control)
        routine.require("are_finite", control, maps.action_size)
        if maps.to_control:
            action, control = control, routine.room(size)
            routine.apply(maps.to_control, control, action)
            routine.require("are_finite", control, size)
        routine.copy(routine.at(memory.episode.last_point[program.variables.u]), control, size)
        routine.out.store(literal(1, 1, "i64"), routine.at(memory.episode, "knows_last_control"))
    if program.has_dt and not memory.options.repeats:
        comment = "The seconds that the last step really took. Call it before any setter."
        routine = module.add("int elapsed(double seconds)", comment)
        steps = routine.out.binary("fdiv", routine.arguments[0], program.grid.dt)
        routine.require("prediction.set_elapsed", routine.at(memory), steps)


def add_getters(module: Module, controller: Controller) -> None:
    memory, program = controller.solver.memory, controller.solver.program
    n, s, stages = program.observed_size, len(controller.control), program.horizon
    routine = module.add(
        "void plan(double *states, double *controls) const",
        f"The last step's plan, in the problem's units: {stages + 1} rows of {n}, "
        f"and {stages} of {s}.",
    )
    routine.copy_out(routine.arguments[0], memory.plan.points[: stages + 1, program.variables.x])
    routine.copy_out(routine.arguments[1], memory.plan.points[:stages, program.variables.u])

    routine = module.add(
        "int prediction_error(double *error) const",
        f"The last state or measurement less its prediction: {memory.monitor.count} numbers. "
        "It returns 1 if the plant has long not followed the model, else 0.",
    )
    routine.copy_out(routine.arguments[0], memory.monitor.error[: memory.monitor.count])
    routine.return_field(memory.monitor, "is_mismatched")

    if memory.sensors.is_observer:
        comment = f"The observer's estimate as of the last step: {n} numbers."
        routine = module.add("void state(double *state) const", comment)
        routine.copy_out(routine.arguments[0], memory.filter.mean[memory.filter.size :][:n])
    if memory.model.has_setpoint:
        comment = (
            f"The steady state meets the setpoint ({arena.REACHED}), is only the nearest "
            f"({arena.OUT_OF_REACH}), or was not found ({arena.NO_EQUILIBRIUM})."
        )
        routine = module.add("int setpoint_status() const", comment)
        routine.return_field(memory.equilibrium, "outcome")
