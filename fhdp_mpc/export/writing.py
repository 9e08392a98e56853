"""Checks that a controller can be exported, compiles it, and writes its files."""

import os
import pickle
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from fhdp_mpc.compiler.kernels import CompiledKernels, loaded_texts
from fhdp_mpc.export import backend, interface, sources
from fhdp_mpc.export.controller import Controller
from fhdp_mpc.export.image import Image, parts_of
from fhdp_mpc.export.maps import maps_of
from fhdp_mpc.export.routines import Module
from fhdp_mpc.export.setters import add_setters
from fhdp_mpc.export.targets import checked_target
from fhdp_mpc.output.files import written_whole
from fhdp_mpc.solver import library
from fhdp_mpc.solver.allocation import trim
from fhdp_mpc.solver.arena import Function
from fhdp_mpc.solver.solver import EXPANDED

MAX_BYTES = 2**31 - 1
_IDENTIFIER = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_KEYWORDS = """auto break case char const continue default do double else enum extern float for goto
if inline int long register restrict return short signed sizeof static struct switch typedef union
unsigned void volatile while"""
# The C library has a type NAME_t for each of these.
_TAKEN = r"size|ssize|time|timer|clock|div|pid|id|key|mode|dev|off|wchar|u?int(\d+|ptr|max)|pthread"


def export(controller: Controller, folder: Any, *, name: Any, target: Any, cpu: Any) -> list[Path]:
    """See `MPCAgent.export`. Nothing is written unless all of it compiles."""
    folder, processor = _checked_folder(folder), checked_target(target, cpu)
    _check_names(name, controller)
    _check_replaces_only_exports(folder, name)
    kernel_texts = loaded_texts()
    _check_needs_no_python(controller, kernel_texts)
    maps = maps_of(controller)
    if processor.is_small:
        kernel_texts |= _short_texts(controller)
        controller.solver.memory.model.dynamics.jacobians = 0  # long, and only for speed

    memory = controller.solver.memory
    options = memory.options
    options.hook = options.clock = options.reports_estimates = 0
    options.clock_arguments = np.zeros_like(options.clock_arguments)
    trim(memory)
    image = Image(memory, kernel_texts)
    if image.size > MAX_BYTES:
        raise ValueError(
            f"This controller needs {image.size:,} bytes, and an export is limited to "
            f"{MAX_BYTES:,}. Shorten the horizon."
        )
    module = Module(name, image)
    interface.add_step(module, controller, maps)
    interface.add_corrections(module, controller, maps)
    interface.add_getters(module, controller)
    add_setters(module, controller)
    kernels = image.kernels | {each.symbol: each.text for each in maps[:3] if each}
    public = [routine.symbol for routine in module.routines]
    job = backend.Job(library.bitcode(), module.text(), kernels, public, processor)
    header = sources.header(module, controller.solver.program, maps, processor)
    files = {f"{name}.h": header.encode(), f"{name}.o": _compile(job)}
    example, text = folder / f"{name}_example.c", sources.example(name).encode()
    if not example.exists() or example.read_bytes() == text:  # any other is the user's work
        files[example.name] = text
    return _write(folder, files)


def _checked_folder(folder: Any) -> Path:
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"folder must be a path, not {folder!r}.")
    path = Path(folder).expanduser()
    nearest = next(each for each in (path, *path.absolute().parents) if each.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"{nearest} is a file. Give a folder to export to.")
    return path


def _check_replaces_only_exports(folder: Path, name: str) -> None:
    # An export's object has kernels, whose names no C program can have.
    signs = {".h": [sources.SIGNATURE], ".o": [f"{name}_init", "kernel.0"]}
    for ending, words in signs.items():
        if (path := folder / (name + ending)).exists():
            content = path.read_bytes() if path.is_file() else b""
            if not all(word.encode() in content for word in words):
                raise FileExistsError(
                    f"{path} is not from an earlier export, so it is not replaced. "
                    "Give another name or another folder, or move it away."
                )


def _check_names(name: Any, controller: Controller) -> None:
    if not isinstance(name, str):
        raise TypeError(f'name must be a C identifier such as "controller", not {name!r}.')
    if not _IDENTIFIER.fullmatch(name) or name in _KEYWORDS.split():
        raise ValueError(
            f"name is {name!r}, which is not a C identifier. Use ASCII letters, digits and "
            "underscores, with no digit first and no keyword of C."
        )
    if re.fullmatch(_TAKEN, name):
        raise ValueError(f"name is {name!r}, but the C library has a {name}_t. Choose another.")
    for parameter in controller.values.parameters:
        if not _IDENTIFIER.fullmatch(parameter):
            raise ValueError(
                f"The parameter {parameter!r} is not a C identifier, so it can have no setter. "
                "Name it with ASCII letters, digits and underscores."
            )


def _check_needs_no_python(controller: Controller, texts: dict[int, str]) -> None:
    memory = controller.solver.memory
    functions = [part for part in parts_of(memory) if isinstance(part, Function)]
    if any(each.values and each.values not in texts for each in functions):
        boxes = controller.solver.program.black_boxes
        raise ValueError(
            f"{', '.join(boxes) or 'A function of the agent'} runs as a black box, in Python, so "
            "it cannot be exported. Write it with NumPy or math alone, for one point at a time "
            "(vectorized=False). Its BlackBoxWarning gives the line that did not compile."
        )
    if memory.options.time_budget:
        raise ValueError(
            "An exported controller has no clock, so it cannot keep a time_budget. "
            "Bound its work with max_iterations and restarts instead."
        )
    if controller.estimated and controller.values.has_lqr:
        raise ValueError(
            'terminal_weight="lqr" follows the estimates in Python, so it cannot be exported '
            "with estimate=. Give terminal_weight as numbers."
        )


def _short_texts(controller: Controller) -> dict[int, str]:
    program, texts = controller.solver.program, dict[int, str]()
    names = program.rules.keys() & EXPANDED
    if controller.solver.memory.model.backward_dynamics.values:
        names.add("backward_dynamics")
    for name in names:
        if isinstance(kernels := program.kernels(name), CompiledKernels):
            texts |= kernels.short_texts()
    return texts


def _compile(job: backend.Job) -> bytes:
    product = f"the controller for {job.target.triple}"
    try:
        code, said = library.run_compiler(backend.__name__, product, pickle.dumps(job))
    except RuntimeError as error:
        job.target.check_complaints(str(error))
        raise
    job.target.check_complaints(said)  # for an unknown processor, LLVM may go on with another
    return code


def _write(folder: Path, files: dict[str, bytes]) -> list[Path]:
    """A full disk must not leave a new header beside an old object, whose memory may be larger."""
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:  # none takes its place until all are written
        for name, content in files.items():
            stack.enter_context(written_whole(folder / name)).write_bytes(content)
    return [folder / name for name in files]
