"""Compile the core into the file named on the command line."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
from numba.core import compiler, cpu_options, registry

from fhdp_mpc.compiler import machine
from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.core.commands import run
from fhdp_mpc.solver.core.fusing import fused
from fhdp_mpc.solver.core.mpc import setters  # noqa: F401 (only exports call them)
from fhdp_mpc.solver.core.native import FUNCTIONS, symbol_of
from fhdp_mpc.solver.core.readers import loading_readers
from fhdp_mpc.solver.library import ENTRY_POINT, Core

_ALLOWED_IMPORTS = ("llvm.", "sqrt", "exp", "log", "memcpy", "memmove", "memset")
# Numba's own C wrapper would call into Python to report exceptions, and the core raises none.
_ENTRY = """
declare i32 @"{run}"(ptr, ptr, ptr, i64, i64)
define i64 @{name}(ptr %arena, i64 %command, i64 %argument) nounwind {{
  %result = alloca i64
  %exception = alloca ptr
  call i32 @"{run}"(ptr %result, ptr %exception, ptr %arena, i64 %command, i64 %argument)
  %outcome = load i64, ptr %result
  ret i64 %outcome
}}
"""


def _module_of(function: Callable[..., Any], signature: Any) -> llvm.ModuleRef:
    """One function as Numba lowers it, under the name by which the others call it."""
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt, flags.error_model = False, "numpy"
    flags.fastmath = cpu_options.FastMathOptions({"contract"})
    target = registry.cpu_target
    result = compiler.compile_extra(
        target.typing_context,
        target.target_context,
        function,
        signature.args,
        signature.return_type,
        flags,
        {},
    )
    module = result.library._final_module
    module.get_function(result.fndesc.mangled_name).name = symbol_of(function)
    for helper in dict.fromkeys(result.library._linking_libraries):
        module.link_in(helper._get_module_for_linking(), preserve=True)
    return module


def linked() -> llvm.ModuleRef:
    """The whole core but for its readers. Once optimised, it needs neither Numba nor Python."""
    module = llvm.parse_assembly(_ENTRY.format(name=ENTRY_POINT, run=symbol_of(run)))
    for function, signature in FUNCTIONS.items():
        module.link_in(_module_of(function, signature))
    return fused(module)


def object_code(module: llvm.ModuleRef) -> bytes:
    target = machine.host().machine(2)
    module.link_in(llvm.parse_assembly(loading_readers(Arena)))
    machine.keep_only(module, [ENTRY_POINT])
    machine.optimise(module, target)
    for function in module.functions:
        if function.is_declaration and not function.name.startswith(_ALLOWED_IMPORTS):
            raise RuntimeError(f"The core calls {function.name}, which it could not load.")
    return target.emit_object(module)


if __name__ == "__main__":
    whole = linked()
    bitcode = whole.as_bitcode()
    Path(sys.argv[1]).write_bytes(Core(object_code(whole), bitcode).packed())
