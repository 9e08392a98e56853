"""From the names that users give to a processor that LLVM can compile for."""

import re
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from fhdp_mpc.compiler import machine

_EXAMPLES = '"aarch64-linux-gnu", "thumbv7em-none-eabihf" or "x86_64-pc-windows-gnu"'
_BARE_METAL = ("none", "unknown", "elf")
_X86_64_V3 = {"+avx2", "+bmi", "+bmi2", "+f16c", "+fma", "+lzcnt", "+movbe"}


class Target(NamedTuple):
    """`is_small` where there is no operating system, and so likely little room for code."""

    triple: str
    cpu: str
    features: str = ""
    abi: str = ""
    is_small: bool = False

    def machine(self) -> llvm.TargetMachine:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        return llvm.Target.from_triple(self.triple).create_target_machine(
            cpu=self.cpu, features=self.features, reloc="pic", codemodel="default", abiname=self.abi
        )


def checked_target(triple: Any, cpu: Any) -> Target:
    for name, value in (("target", triple), ("cpu", cpu)):
        if not isinstance(value, str | None):
            raise TypeError(f"{name} must be text, not {value!r}.")
    if cpu is not None and not re.fullmatch(r"[A-Za-z0-9][\w.+-]*", cpu, re.ASCII):
        raise unknown_cpu(cpu)
    target = _this_machine() if triple is None else _named(triple)
    return target if cpu is None else target._replace(cpu=cpu)


def unknown_cpu(cpu: str) -> ValueError:
    return ValueError(
        f"LLVM knows no cpu {cpu!r} for this target. "
        'Give a name that clang takes, such as "cortex-a72" or "x86-64-v3".'
    )


def _this_machine() -> Target:
    """It leaves out the rarer extensions, which other machines and Valgrind lack."""
    host = machine.host()
    if set(host.features.split(",")) >= _X86_64_V3:
        return Target(host.triple, "x86-64-v3")
    return _named(host.triple)


def _named(given: str) -> Target:
    triple = _in_full(given)
    architecture, _, system = triple.split("-")[:3]
    try:
        layout = str(Target(triple, "").machine().target_data)
    except RuntimeError:
        layout = ""
    if not layout or (system not in _BARE_METAL and llvm.get_triple_parts(triple).OS == "unknown"):
        raise ValueError(f"LLVM knows no target {given!r}. Give a triple such as {_EXAMPLES}.")
    if layout.startswith("E") or "-p:16:" in layout:
        raise ValueError(
            f"{given} is big-endian or has 16-bit addresses. Give a little-endian target of 32 or "
            f"64 bits, such as {_EXAMPLES}."
        )
    target = Target(triple, "", is_small=system in _BARE_METAL)
    if architecture == "thumbv7em" and triple.endswith("hf"):
        return target._replace(cpu="cortex-m7")  # the only one that computes in doubles
    if architecture == "riscv64":  # RV64GC, which its systems all assume
        return target._replace(features="+m,+a,+f,+d,+c", abi="lp64d")
    return target._replace(cpu="x86-64") if architecture == "x86_64" else target


def _in_full(triple: str) -> str:
    """LLVM reads the parts by position: with no vendor, it would miss a hard-float ABI."""
    if not re.fullmatch(r"[\w.]+(-[\w.]+){1,3}", triple, re.ASCII):
        raise ValueError(f"target is {triple!r}. Give an LLVM triple, such as {_EXAMPLES}.")
    parts = triple.replace("w64-mingw32", "pc-windows-gnu").split("-")
    if len(parts) == 2 or (len(parts) == 3 and parts[1] in ("linux", "none", "windows")):
        parts.insert(1, "unknown")
    return "-".join(parts)
