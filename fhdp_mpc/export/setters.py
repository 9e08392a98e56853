"""An exported controller's `set_parameters`: a function for each value."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fhdp_mpc.compiler.instructions import Value, literal
from fhdp_mpc.compiler.seam import padded
from fhdp_mpc.export.controller import Controller
from fhdp_mpc.export.routines import BAD_INPUT, Routine
from fhdp_mpc.problem.parameters import NetworkShape, Schedule, is_derived
from fhdp_mpc.problem.settings import BOUNDS, WEIGHTS


class Setters:
    """Adds each routine through `add`.

    Attributes:
        notes: Why a value has no setter.
    """

    def __init__(self, controller: Controller, add: Callable[..., Routine]) -> None:
        self._controller, self._add, self.notes = controller, add, list[str]()
        self._memory, self._program = controller.solver.memory, controller.solver.program
        self._model, values = self._memory.model, controller.values
        if values.has_lqr:
            self.notes.append(
                'Parameters and weights have no setters: terminal_weight="lqr" needs Python.'
            )
        else:
            for name, value in values.parameters.items():
                self._add_parameter(name, value)
            for name in WEIGHTS:
                if values.settings.get(name) is not None and name not in values.parameters:
                    self._add_weight(name, values.settings[name])
        for block in self._program.blocks:
            if block.name == "control_bounds" and self._program.levels:
                self.notes.append("control_bounds have no setter: some controls have levels.")
            elif block.name in BOUNDS and block.name not in values.parameters:
                self._add_bounds(block.name, block.slots)

    def _add_parameter(self, name: str, value: Any) -> None:
        if is_derived(value):
            self.notes.append(f"{name} has no setter: it follows from the other parameters.")
            return
        places, shape = self._program.layout.slices[name], self._program.layout.shapes[name]
        argument = "const double *values" if shape else "double value"
        setter = self._add("int", f"set_{name}", [argument], _described(shape))
        values = setter.arguments[0] if shape else setter.stored(setter.arguments)
        if name in self._controller.estimated:
            self._set_estimate(setter, places, values)
            getter = self._add(
                "void", f"get_{name}", ["double *values"], "Its estimate.", is_const=True
            )
            getter.copy_out(getter.arguments[0], self._model.parameters.rows[0, places])
            getter.leave()
        else:
            self._set_columns(setter, places, values, 1)
        if isinstance(value, Schedule) and len(value.by_step) > 1:
            self._add_preview(name, places, len(value.rows))

    def _add_preview(self, name: str, places: slice, room: int) -> None:
        comment = f"A forecast of 1 to {room} rows: the first for the next step, the last held."
        routine = self._add("int", f"preview_{name}", ["const double *rows", "int count"], comment)
        (rows, count), out = routine.arguments, routine.out
        routine.leave_if(out.compare("uge", out.binary("sub", count, 1), room), BAD_INPUT)
        self._set_columns(routine, places, rows, out.assign(f"sext {count} to i64", 1, "i64"))

    def _set_columns(self, routine: Routine, at: slice, values: Value, steps: Value | int) -> None:
        width, table = at.stop - at.start, routine.at(self._model.parameters)
        routine.require(
            "are_finite", values, routine.out.binary("mul", literal(width, 1, "i64"), steps)
        )
        memory = routine.at(self._memory)
        routine.call("setters.set_columns", "void", memory, table, at.start, width, values, steps)
        routine.leave(0)

    def _set_estimate(self, routine: Routine, at: slice, values: Value) -> None:
        width = at.stop - at.start
        spreads = routine.stored([literal(each, 1) for each in self._controller.spreads.flat])
        routine.require("are_finite", values, width)
        routine.require("set_estimate", routine.at(self._memory), at.start, width, values, spreads)
        routine.leave(0)

    def _add_weight(self, name: str, weight: Any) -> None:
        """The entries are those of `lowering.cells.Cells.weights`."""
        settings = self._controller.values.settings
        varies = any(isinstance(settings.get(each), Schedule) for each in (*WEIGHTS, "rate_weight"))
        if (
            varies
            or self._program.grid.has_factors
            or np.count_nonzero(weight - np.diag(np.diag(weight)))
        ):
            self.notes.append(f"{name} has no setter: it is not diagonal, or a weight varies.")
            return
        size, width, at = len(weight), padded(self._program.point_size), self._program.variables
        stage, terminal = self._model.weights.rows[0].reshape(2, width, width)
        matrices = [terminal if name == "terminal_weight" else stage]
        if name == "state_weight" and settings["terminal_weight"] is None:
            matrices.append(terminal)
        first, moves = 0, np.zeros(size)
        if name == "control_weight":
            first = at.u.start
            moves[: at.memory_size] = np.diag(stage)[at.last]

        comment = f"Its diagonal. {_described((size,))}"
        routine = self._add("int", f"set_{name}", ["const double *diagonal"], comment)
        (diagonal,), out = routine.arguments, routine.out
        routine.require("are_finite", diagonal, size)
        entries = [out.load(out.offset(diagonal, i), 1) for i in range(size)]
        for entry in entries:
            routine.leave_if(out.compare("olt", entry, 0.0), BAD_INPUT)
        for matrix in matrices:
            for slot, (entry, move) in enumerate(zip(entries, moves, strict=True), first):
                out.store(out.binary("fadd", entry, move), routine.at(matrix[slot, slot:]))
        routine.leave(0)

    def _add_bounds(self, name: str, slots: slice) -> None:
        width = slots.stop - slots.start
        if not np.isin(self._model.constraints.slots, range(slots.start, slots.stop)).any():
            return
        sides = ["const double *low", "const double *high"]
        comment = f"{_described((width,))[:-1]} each. One exported as infinite must stay so."
        routine = self._add("int", f"set_{name}", sides, comment)
        routine.require(
            "set_limits", routine.at(self._memory), slots.start, width, *routine.arguments
        )
        routine.leave(0)


def _described(shape: tuple[int, ...]) -> str:
    count = math.prod(shape)
    if isinstance(shape, NetworkShape):
        return f"{count} numbers, as in Network.weights, one network after another."
    if len(shape) > 1:
        return f"{' x '.join(map(str, shape))} numbers, row after row."
    return "One number." if count == 1 else f"{count} numbers."
