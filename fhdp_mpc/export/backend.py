"""Links the core, its readers and the kernels into one object file.

It runs as a child process, because LLVM ends the process when it cannot compile for a target.
"""

import pickle
import sys
from pathlib import Path
from typing import NamedTuple

import llvmlite.binding as llvm

from fhdp_mpc.compiler import machine
from fhdp_mpc.export.targets import NO_FPU, Target

_SECOND_ARGUMENT = "define double @second(double %a, double %b) { ret double %b }"


class Job(NamedTuple):
    """`glue` defines the readers and the `public` functions. `kernels` has texts by symbol."""

    core: bytes
    glue: str
    kernels: dict[str, str]
    public: list[str]
    target: Target


def object_code(job: Job) -> bytes:
    target = job.target.machine()

    def retargeted(module: llvm.ModuleRef) -> llvm.ModuleRef:
        module.triple, module.data_layout = target.triple, str(target.target_data)
        return module

    if job.target.is_hard_float:
        # With no FPU, LLVM passes doubles in core registers, and still tags the code as hard-float.
        probe = retargeted(llvm.parse_assembly(_SECOND_ARGUMENT))
        if "vmov" not in target.emit_assembly(probe):
            sys.exit(NO_FPU)
    declarations = [f"declare void @{symbol}(ptr)" for symbol in job.kernels]
    module = retargeted(llvm.parse_assembly("\n".join([job.glue, *declarations])))
    module.link_in(retargeted(llvm.parse_bitcode(job.core)))
    machine.keep_only(module, job.public)
    _mark(module, "nounwind", *(["minsize", "optsize"] if job.target.is_small else []))
    machine.optimise(module, target)
    # Kernels come in afterwards: optimised, they would round otherwise than the agent's.
    for symbol, text in job.kernels.items():
        kernel = retargeted(llvm.parse_assembly(text.replace(f"@{machine.LIBRARY_PREFIX}", "@")))
        kernel.get_function("kernel").name = symbol
        machine.keep_only(kernel, [symbol])
        if not machine.effort_for(text):
            _mark(kernel, "noinline", "optnone")
        elif job.target.is_small:
            _mark(kernel, "minsize", "optsize")
        module.link_in(kernel)
    machine.keep_only(module, job.public)
    module.verify()
    return bytes(target.emit_object(module))


def _mark(module: llvm.ModuleRef, *attributes: str) -> None:
    for function in module.functions:
        for attribute in () if function.is_declaration else attributes:
            function.add_function_attribute(attribute)


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(object_code(pickle.load(sys.stdin.buffer)))
