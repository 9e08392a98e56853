"""An exported controller's `set_parameters`: a function for each value."""

import math

import numpy as np

from fhdp_mpc.compiler.instructions import Value, literal
from fhdp_mpc.compiler.seam import padded
from fhdp_mpc.export.controller import Controller
from fhdp_mpc.export.routines import BAD_INPUT, Module, Routine
from fhdp_mpc.problem.parameters import NetworkShape, Schedule, is_derived
from fhdp_mpc.problem.settings import BOUNDS, WEIGHTS
from fhdp_mpc.solver.arena import Arena


def add_setters(module: Module, controller: Controller) -> None:
    values, program = controller.values, controller.solver.program
    if values.has_lqr:
        module.notes.append(
            'Parameters and weights have no setters: terminal_weight="lqr" needs Python.'
        )
    else:
        for name in values.parameters:
            _add_parameter(module, controller, name)
        for name in WEIGHTS:
            if values.settings.get(name) is not None and name not in values.parameters:
                _add_weight(module, controller, name)
    for block in program.blocks:
        if block.name == "control_bounds" and program.levels:
            module.notes.append("control_bounds have no setter: some controls have levels.")
        elif block.name in BOUNDS and block.name not in values.parameters:
            _add_bounds(module, controller.solver.memory, block.name, block.slots)


def _add_parameter(module: Module, controller: Controller, name: str) -> None:
    value, memory = controller.values.parameters[name], controller.solver.memory
    if is_derived(value):
        module.notes.append(f"{name} has no setter: it follows from the other parameters.")
        return
    layout = controller.solver.program.layout
    at, shape = layout.slices[name], layout.shapes[name]
    argument, width = "const double *values" if shape else "double value", at.stop - at.start
    setter = module.add(f"int set_{name}({argument})", _described(shape))
    values = setter.arguments[0] if shape else setter.stored(setter.arguments)
    if name in controller.estimated:
        setter.require("are_finite", values, width)
        setter.require("set_estimate", setter.at(memory), at.start, width, values)
        getter = module.add(f"void get_{name}(double *values) const", "Its estimate.")
        getter.copy_out(getter.arguments[0], memory.model.parameters.rows[0, at])
    else:
        _set_columns(setter, memory, at, values, 1)
    if isinstance(value, Schedule) and len(value.by_step) > 1:
        room = len(value.rows)
        comment = f"A forecast of 1 to {room} rows: the first for the next step, the last held."
        preview = module.add(f"int preview_{name}(const double *rows, int count)", comment)
        (rows, count), out = preview.arguments, preview.out
        preview.leave_if(out.compare("uge", out.binary("sub", count, 1), room), BAD_INPUT)
        _set_columns(preview, memory, at, rows, out.assign(f"sext {count} to i64", 1, "i64"))


def _set_columns(
    routine: Routine, memory: Arena, at: slice, values: Value, steps: Value | int
) -> None:
    width, records = at.stop - at.start, map(routine.at, (memory, memory.model.parameters))
    routine.require(
        "are_finite", values, routine.out.binary("mul", literal(width, 1, "i64"), steps)
    )
    routine.call("setters.set_columns", "void", *records, at.start, width, values, steps)


def _add_weight(module: Module, controller: Controller, name: str) -> None:
    """The entries are those of `lowering.cells.Cells.weights`."""
    settings, program = controller.values.settings, controller.solver.program
    weight, width, at = settings[name], padded(program.point_size), program.variables
    varies = any(isinstance(settings.get(each), Schedule) for each in (*WEIGHTS, "rate_weight"))
    if varies or program.grid.has_factors or np.count_nonzero(weight - np.diag(np.diag(weight))):
        module.notes.append(f"{name} has no setter: it is not diagonal, or a weight varies.")
        return
    stage, terminal = controller.solver.memory.model.weights.rows[0].reshape(2, width, width)
    matrices = [terminal if name == "terminal_weight" else stage]
    if name == "state_weight" and settings["terminal_weight"] is None:
        matrices.append(terminal)
    first, moves = 0, np.zeros(size := len(weight))
    if name == "control_weight":
        first = at.u.start
        moves[: at.memory_size] = np.diag(stage)[at.last]

    comment = f"Its diagonal. {_described((size,))}"
    routine = module.add(f"int set_{name}(const double *diagonal)", comment)
    (diagonal,), out = routine.arguments, routine.out
    routine.require("are_finite", diagonal, size)
    entries = [out.load(out.offset(diagonal, i), 1) for i in range(size)]
    for entry in entries:
        routine.leave_if(out.compare("olt", entry, 0.0), BAD_INPUT)
    for matrix in matrices:
        for slot, (entry, move) in enumerate(zip(entries, moves, strict=True), first):
            out.store(out.binary("fadd", entry, move), routine.at(matrix[slot, slot:]))


def _add_bounds(module: Module, memory: Arena, name: str, slots: slice) -> None:
    if np.isin(memory.model.constraints.slots, range(slots.start, slots.stop)).any():
        width = slots.stop - slots.start
        comment = f"{_described((width,))[:-1]} each. One exported as infinite must stay so."
        routine = module.add(f"int set_{name}(const double *low, const double *high)", comment)
        routine.require("set_limits", routine.at(memory), slots.start, width, *routine.arguments)


def _described(shape: tuple[int, ...]) -> str:
    count = math.prod(shape)
    if isinstance(shape, NetworkShape):
        return f"{count} numbers, as in Network.weights, one network after another."
    if len(shape) > 1:
        return f"{' x '.join(map(str, shape))} numbers, row after row."
    return "One number." if count == 1 else f"{count} numbers."
