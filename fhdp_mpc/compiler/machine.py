"""From LLVM text to machine code in this process, through llvmlite."""

import ctypes
import functools
import os
import sys
from collections.abc import Collection
from typing import NamedTuple

import llvmlite.binding as llvm

# Generated code calls these under a prefix, so that LLVM cannot fuse or replace them.
LIBRARY_PREFIX = "fhdp_"
LIBRARY_FUNCTIONS = (
    *("sin", "cos", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
    *("asinh", "acosh", "atanh", "expm1", "log1p", "cbrt", "erf", "pow", "fmod"),
    *("tan", "exp", "exp2", "log", "log2", "log10", "hypot", "erfc", "remainder"),
)
# LLVM's scheduling and register allocation grow faster than linearly, so past this many lines
# a kernel gets its quick code generator.
_MOST_LINES_TO_OPTIMISE = 25_000


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str

    def machine(self, effort: int) -> llvm.TargetMachine:
        """A new one each time, because an engine takes ownership of it."""
        return llvm.Target.from_triple(self.triple).create_target_machine(
            cpu=self.cpu, features=self.features, opt=effort, codemodel="jitdefault", jit=True
        )


@functools.cache
def host() -> Target:
    """This processor, or the baseline of its family where FHDP_MPC_CPU is "baseline"."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple = llvm.get_process_triple()
    choice = os.environ.get("FHDP_MPC_CPU") or "native"
    if choice not in ("native", "baseline"):
        raise ValueError(f"FHDP_MPC_CPU is {choice!r}. Set it to native or baseline.")
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    # A processor's name alone can promise instructions that a virtual machine withholds.
    if choice == "baseline" or not features:
        return Target(triple, "x86-64" if triple.startswith("x86_64") else "generic", "")
    return Target(triple, llvm.get_host_cpu_name(), features)


def effort_for(text: str) -> int:
    return 2 if text.count("\n") <= _MOST_LINES_TO_OPTIMISE else 0


def assemble(text: str, *, effort: int = 2, target: Target | None = None) -> bytes:
    """Object code for a module that needs no optimising beyond code generation."""
    machine = (target or host()).machine(effort)
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple = machine.triple
        module.data_layout = str(machine.target_data)
        module.verify()
        return machine.emit_object(module)


def keep_only(module: llvm.ModuleRef, names: Collection[str]) -> None:
    """Hide every other definition from the linker, and so let LLVM drop or change it."""
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name not in names and not symbol.is_declaration:
            symbol.linkage = "internal"


def optimise(module: llvm.ModuleRef, target: llvm.TargetMachine) -> None:
    """For code whose loops are short, and written in lanes already."""
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
    passes = llvm.create_pass_builder(target, tuning)
    first = llvm.create_new_module_pass_manager()
    first.add_always_inliner_pass()
    first.run(module, passes)
    passes.getModulePassManager().run(module, passes)


class Code:
    """A loaded function. Its `address` is good for as long as this object lives."""

    def __init__(self, object_code: bytes, name: str) -> None:
        _link_library()
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), host().machine(0))
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(object_code))
        self._engine.finalize_object()
        self.address = self.address_of(name)

    def address_of(self, name: str) -> int:
        if not (address := self._engine.get_function_address(name)):
            raise RuntimeError(f"The generated code has no function {name!r}.")
        return int(address)


@functools.cache
def _link_library() -> None:
    """Name every symbol beforehand: the engine loads code with one missing, and then crashes."""
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    symbols = {LIBRARY_PREFIX + name: name for name in LIBRARY_FUNCTIONS}
    direct = ("exp", "log", "floor", "rint", "sqrt", "memcpy", "memmove", "memset")
    symbols |= {name: name for name in direct}
    if sys.platform == "darwin":
        symbols["bzero"] = "bzero"  # LLVM's memset of zeros on Apple silicon
    for symbol, name in symbols.items():
        llvm.add_symbol(symbol, ctypes.cast(getattr(library, name), ctypes.c_void_p).value)
