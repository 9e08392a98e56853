"""The functions that an exported controller offers."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fhdp_mpc.adapters.adapter import Adapter
from fhdp_mpc.compiler.instructions import Value, literal
from fhdp_mpc.export.image import Image
from fhdp_mpc.export.maps import Map
from fhdp_mpc.export.routines import Routine
from fhdp_mpc.lowering.cells import Values
from fhdp_mpc.problem.parameters import NetworkShape, Schedule, is_derived
from fhdp_mpc.problem.settings import BOUNDS
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver import arena, records
from fhdp_mpc.solver.reading import STATUSES
from fhdp_mpc.solver.solution import Status
from fhdp_mpc.solver.solver import Solver

BAD_INPUT, NO_INVERSE = -1, -2
CODES = {Status.CONVERGED: 0, Status.ITERATION_LIMIT: 1, Status.STALLED: 2, Status.FAILED: 3}


@dataclass(frozen=True, kw_only=True)
class Controller:
    """An agent's horizon just after a reset, which the export may change.

    Attributes:
        observation, control: Where in the arena a step takes the one and leaves the other.
        estimated: The names of the parameters that it learns.
        observation_shape: Of what the adapter's `to_state` takes, if that is known.
    """

    solver: Solver
    values: Values
    observation: Array
    control: Array
    estimated: Collection[str]
    adapter: Adapter
    observation_shape: tuple[int, ...] | None


class Interface:
    """
    Attributes:
        routines: In the order of the header.
        notes: Why a parameter has no setter.
    """

    def __init__(
        self,
        name: str,
        controller: Controller,
        image: Image,
        to_state: Map | None,
        to_action: Map | None,
    ) -> None:
        self.name, self.size, self._controller, self._image = name, image.size, controller, image
        self._memory, self._program = controller.solver.memory, controller.solver.program
        self.observation_size = to_state.input_size if to_state else len(controller.observation)
        self.action_size = to_action.output_size if to_action else len(controller.control)
        self.state_size, self.control_size = self._program.observed_size, len(controller.control)
        self.horizon = self._program.horizon
        self.routines: list[Routine] = []
        self.notes: list[str] = []
        self._declarations: dict[str, str] = {}

        self._add("void", "init", [], "Start an episode, with the parameters that were exported.")
        self._add_step(to_state, to_action)
        self._add_applied()
        self._add_plan()
        if self._memory.sensors.is_observer:
            self._add_state()
        values = controller.values
        for parameter, value in values.parameters.items():
            self._add_parameter(parameter, value)
        for block in self._program.blocks:
            if block.name in BOUNDS and block.name not in values.parameters:
                self._add_bounds(block.name, block.slots)

    def text(self) -> str:
        init, *others = self.routines
        functions = [self._image.initialiser(init.header), *(each.text() for each in others)]
        return "\n".join([*self._declarations.values(), *functions])

    def _add(self, result: str, name: str, arguments: Sequence[str], comment: str) -> Routine:
        signature, is_const = (result, name, arguments), result == "void" and name != "init"
        routine = Routine(
            self._image, self._declarations, self.name, signature, comment, is_const=is_const
        )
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
                step.leave_unless_finite(observation, self.observation_size, BAD_INPUT)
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

    def _add_applied(self) -> None:
        routine = self._add(
            "int",
            "applied",
            ["const double *control"],
            "The control that the plant really got, in the problem's units, if it was another.",
        )
        (control,), episode = routine.arguments, self._memory.episode
        routine.leave_unless_finite(control, self.control_size, BAD_INPUT)
        last = episode.last_point[self._program.variables.u]
        routine.copy(routine.at(last), control, self.control_size)
        flag = routine.at(episode, records.offset_of(arena.Episode, "knows_last_control"))
        routine.out.store(literal(1, 1, "i64"), flag)
        routine.leave(0)

    def _add_plan(self) -> None:
        n, s, stages = self.state_size, self.control_size, self.horizon
        routine = self._add(
            "void",
            "plan",
            ["double *states", "double *controls"],
            f"The last step's plan, in the problem's units: {stages + 1} rows of {n}, "
            f"and {stages} of {s}.",
        )
        points, at = self._memory.plan.points, self._program.variables
        routine.copy_out(routine.arguments[0], points[:, at.x])
        routine.copy_out(routine.arguments[1], points[:-1, at.u])
        routine.leave()

    def _add_state(self) -> None:
        comment = f"The observer's estimate as of the last step: {self.state_size} numbers."
        routine = self._add("void", "state", ["double *state"], comment)
        estimates = self._memory.filter
        routine.copy_out(routine.arguments[0], estimates.mean[estimates.size :][: self.state_size])
        routine.leave()

    def _add_parameter(self, name: str, value: Any) -> None:
        places, shape = self._program.layout.slices[name], self._program.layout.shapes[name]
        if is_derived(value):
            self.notes.append(f"{name} has no setter: it follows from the other parameters.")
        elif self._controller.values.has_lqr:
            self.notes.append(
                f'{name} has no setter: terminal_weight="lqr" would have to follow it, in Python.'
            )
        elif name in self._controller.estimated:
            self.notes.append(f"{name} has no setter: it is estimated.")
            getter = self._add("void", f"get_{name}", ["double *values"], _described(shape))
            getter.copy_out(getter.arguments[0], self._memory.model.parameters.rows[0, places])
            getter.leave()
        else:
            argument = "const double *values" if shape else "double value"
            setter = self._add("int", f"set_{name}", [argument], _described(shape))
            self._set_parameter(setter, places, _by_address(setter), 1)
            if isinstance(value, Schedule) and len(value.rows) > 1:
                self._add_preview(name, places, len(value.rows))

    def _add_preview(self, name: str, places: slice, room: int) -> None:
        routine = self._add(
            "int",
            f"preview_{name}",
            ["const double *rows", "int count"],
            f"A forecast of 1 to {room} rows: the first for the next step, the last held.",
        )
        (rows, count), out = routine.arguments, routine.out
        routine.leave_if(out.compare("uge", out.binary("sub", count, 1), room), BAD_INPUT)
        self._set_parameter(routine, places, rows, out.assign(f"sext {count} to i64", 1, "i64"))

    def _set_parameter(
        self, routine: Routine, at: slice, values: Value, steps: Value | int
    ) -> None:
        width, table = at.stop - at.start, routine.at(self._memory.model.parameters)
        count = routine.out.binary("mul", literal(width, 1, "i64"), steps)
        routine.leave_unless_finite(values, count, BAD_INPUT)
        memory = routine.at(self._memory)
        routine.call("setters.set_columns", "i8", memory, table, at.start, width, values, steps)
        routine.leave(0)

    def _add_bounds(self, name: str, slots: slice) -> None:
        width = slots.stop - slots.start
        if not np.isin(self._memory.model.rows.slots, range(slots.start, slots.stop)).any():
            return
        routine = self._add(
            "int",
            f"set_{name}",
            ["const double *low", "const double *high"],
            f"{_described((width,))[:-1]} each. One that was exported as infinite must stay so.",
        )
        memory = routine.at(self._memory)
        is_set = routine.call(
            "setters.set_limits", "i8", memory, slots.start, width, *routine.arguments
        )
        routine.leave_if(routine.out.compare("eq", is_set, 0), BAD_INPUT)
        routine.leave(0)


def _by_address(setter: Routine) -> Value:
    (argument,) = setter.arguments
    if argument.element == "ptr":
        return argument
    room = setter.room(1)
    setter.out.store(argument, room)
    return room


def _described(shape: tuple[int, ...]) -> str:
    count = math.prod(shape)
    if isinstance(shape, NetworkShape):
        return f"{count} numbers, as in Network.weights, one network after another."
    if len(shape) > 1:
        return f"{' x '.join(map(str, shape))} numbers, row after row."
    return "One number." if count == 1 else f"{count} numbers."
