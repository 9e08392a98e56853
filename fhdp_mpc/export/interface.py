"""The functions that an exported controller offers."""

from collections.abc import Sequence

from fhdp_mpc.compiler.instructions import literal
from fhdp_mpc.export.controller import Controller
from fhdp_mpc.export.image import Image
from fhdp_mpc.export.maps import Map
from fhdp_mpc.export.routines import BAD_INPUT, Routine
from fhdp_mpc.export.setters import Setters
from fhdp_mpc.solver import arena, records
from fhdp_mpc.solver.reading import STATUSES
from fhdp_mpc.solver.solution import Status

NO_INVERSE = -2
CODES = {Status.CONVERGED: 0, Status.ITERATION_LIMIT: 1, Status.STALLED: 2, Status.FAILED: 3}


class Interface:
    """All of them, and the sizes of what they take.

    Attributes:
        routines: In the order of the header.
        notes: Why a function is missing.
    """

    def __init__(
        self,
        name: str,
        controller: Controller,
        image: Image,
        to_state: Map | None,
        to_action: Map | None,
        to_control: Map | None,
    ) -> None:
        self.name, self.size, self._controller, self._image = name, image.size, controller, image
        self._memory, self._program = controller.solver.memory, controller.solver.program
        self.observation_size = to_state.input_size if to_state else len(controller.observation)
        self.action_size = to_action.output_size if to_action else len(controller.control)
        self.state_size, self.control_size = self._program.observed_size, len(controller.control)
        self.horizon = self._program.horizon
        self.routines: list[Routine] = []
        self._declarations: dict[str, str] = {}

        self._add("void", "init", [], "Start an episode, with the parameters that were exported.")
        self._add_step(to_state, to_action)
        if to_control or not to_action:
            self._add_applied(to_control)
        if self._program.has_dt and not self._memory.options.repeats:
            self._add_elapsed()
        self._add_plan()
        self._add_prediction_error()
        if self._memory.sensors.is_observer:
            self._add_state()
        if self._memory.model.setpoint_rule.values:
            self._add_setpoint_status()
        self.notes = Setters(controller, self._add).notes
        if to_action and not to_control:
            self.notes.append(f"There is no {name}_applied: give the Adapter a to_control.")

    def text(self) -> str:
        init, *others = self.routines
        functions = [self._image.initialiser(init.header), *(each.text() for each in others)]
        return "\n".join([*self._declarations.values(), *functions])

    def _add(
        self,
        result: str,
        name: str,
        arguments: Sequence[str],
        comment: str,
        *,
        is_const: bool = False,
    ) -> Routine:
        signature = result, name, arguments
        routine = Routine(self._image, self._declarations, self.name, signature, comment, is_const)
        self.routines.append(routine)
        return routine

    def _add_step(self, to_state: Map | None, to_action: Map | None) -> None:
        taken = "the env's observation" if to_state else "an observation"
        given = "the env's action" if to_action else "a control"
        step = self._add(
            "int",
            "step",
            ["const double *observation", "double *control"],
            f"From {taken} to {given}. After a negative status, `control` is as it was.",
        )
        (observation, control), out, controller = step.arguments, step.out, self._controller
        if to_state:
            if not self._memory.sensors.is_observer:  # it might hide a NaN
                step.require("are_finite", observation, self.observation_size)
            step.apply(to_state, step.at(controller.observation), observation)
        else:
            step.copy(step.at(controller.observation), observation, self.observation_size)
        outcome = step.call("step.step", "i64", step.at(self._memory))
        step.leave_if(out.compare("eq", outcome, arena.BAD_START), BAD_INPUT)
        step.leave_if(out.compare("eq", outcome, arena.NO_INVERSE), NO_INVERSE)
        if to_action:
            step.apply(to_action, control, step.at(controller.control))
        else:
            step.copy(control, step.at(controller.control), self.action_size)
        for each, status in STATUSES.items():
            if status in CODES:
                step.leave_if(out.compare("eq", outcome, each), CODES[status])
        step.leave(CODES[Status.STALLED])

    def _add_applied(self, to_control: Map | None) -> None:
        routine = self._add(
            "int",
            "applied",
            ["const double *control"],
            f"What the plant got, if not what {self.name}_step gave, and in the same units.",
        )
        (control,), episode = routine.arguments, self._memory.episode
        routine.require("are_finite", control, self.action_size)
        if to_control:
            action, control = control, routine.room(self.control_size)
            routine.apply(to_control, control, action)
            routine.require("are_finite", control, self.control_size)
        last = episode.last_point[self._program.variables.u]
        routine.copy(routine.at(last), control, self.control_size)
        flag = routine.at(episode, records.offset_of(arena.Episode, "knows_last_control"))
        routine.out.store(literal(1, 1, "i64"), flag)
        routine.leave(0)

    def _add_elapsed(self) -> None:
        comment = "The seconds that the last step really took. Call it before any setter."
        routine = self._add("int", "elapsed", ["double seconds"], comment)
        steps = routine.out.binary("fdiv", routine.arguments[0], self._program.grid.dt)
        routine.require("prediction.set_elapsed", routine.at(self._memory), steps)
        routine.leave(0)

    def _add_prediction_error(self) -> None:
        monitor = self._memory.monitor
        comment = (
            f"The last state or measurement less its prediction: {monitor.count} numbers. "
            "It returns 1 if the plant has long not followed the model, else 0."
        )
        routine = self._add("int", "prediction_error", ["double *error"], comment, is_const=True)
        routine.copy_out(routine.arguments[0], monitor.error[: monitor.count])
        place = routine.at(monitor, records.offset_of(arena.Monitor, "is_mismatched"))
        routine.out.lines.append(f"ret {routine.out.assign(f'load i32, {place}', 1, 'i32')}")

    def _add_plan(self) -> None:
        n, s, stages = self.state_size, self.control_size, self.horizon
        routine = self._add(
            "void",
            "plan",
            ["double *states", "double *controls"],
            f"The last step's plan, in the problem's units: {stages + 1} rows of {n}, "
            f"and {stages} of {s}.",
            is_const=True,
        )
        points, at = self._memory.plan.points[: stages + 1], self._program.variables
        routine.copy_out(routine.arguments[0], points[:, at.x])
        routine.copy_out(routine.arguments[1], points[:-1, at.u])
        routine.leave()

    def _add_state(self) -> None:
        comment = f"The observer's estimate as of the last step: {self.state_size} numbers."
        routine = self._add("void", "state", ["double *state"], comment, is_const=True)
        estimates = self._memory.filter
        routine.copy_out(routine.arguments[0], estimates.mean[estimates.size :][: self.state_size])
        routine.leave()

    def _add_setpoint_status(self) -> None:
        comment = (
            f"The steady state meets the setpoint ({arena.REACHED}), is only the nearest "
            f"({arena.OUT_OF_REACH}), or was not found ({arena.NO_EQUILIBRIUM})."
        )
        routine = self._add("int", "setpoint_status", [], comment, is_const=True)
        place = routine.at(
            self._memory.equilibrium, records.offset_of(arena.Equilibrium, "outcome")
        )
        routine.out.lines.append(f"ret {routine.out.assign(f'load i32, {place}', 1, 'i32')}")
