"""Compile the core, and write its object code to the file named on the command line."""

import sys
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

from fhdp_mpc.compiler import machine
from fhdp_mpc.solver.core.loop import run
from fhdp_mpc.solver.library import ENTRY_POINT

_ALLOWED_IMPORTS = ("llvm.", "sqrt", "memcpy", "memmove", "memset")
# Numba's own C wrapper would call into Python to report exceptions, and the core raises none.
_ENTRY = """
define i64 @{name}(ptr %workspace, i64 %command, i64 %argument) nounwind {{
  %result = alloca i64
  %exception = alloca ptr
  call i32 @"{run}"(ptr %result, ptr %exception, ptr %workspace, i64 %command, i64 %argument)
  %outcome = load i64, ptr %result
  ret i64 %outcome
}}
"""


def object_code() -> bytes:
    """Optimise Numba's output as one module, which leaves no reference to Numba or Python."""
    dispatcher: Any = run
    ((signature, compiled),) = dispatcher.overloads.items()
    entry = _ENTRY.format(name=ENTRY_POINT, run=compiled.fndesc.mangled_name)
    module = llvm.parse_assembly(dispatcher.inspect_llvm(signature) + entry)
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name != ENTRY_POINT and not symbol.is_declaration:
            symbol.linkage = "internal"

    target = machine.host().machine(2)
    # The loops are short, and written in lanes already.
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
    passes = llvm.create_pass_builder(target, tuning)
    passes.getModulePassManager().run(module, passes)

    for function in module.functions:
        if function.is_declaration and not function.name.startswith(_ALLOWED_IMPORTS):
            raise RuntimeError(f"The core calls {function.name}, which it could not load.")
    return target.emit_object(module)


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(object_code())
