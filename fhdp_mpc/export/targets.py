"""From the names that users give to a processor that LLVM can compile for."""

import re
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from fhdp_mpc.compiler import machine

_EXAMPLES = '"aarch64-linux-gnu", "thumbv7em-none-eabihf" or "x86_64-pc-windows-gnu"'
_BARE_METAL = ("none", "unknown", "elf")
_X86_64_V3 = {"+avx2", "+bmi", "+bmi2", "+f16c", "+fma", "+lzcnt", "+movbe"}
# By LLVM's names, with a default processor. Before SSE2, x86 would not round as doubles do.
_ARCHITECTURES = {
    "x86_64": "x86-64",
    "i386": "pentium4",
    "aarch64": "",
    "arm": "",
    "thumb": "",
    "riscv64": "",
    "riscv32": "",
    "powerpc64le": "",
    "mipsel": "",
}
_ABIS = r"(gnu|musl|uclibc|android)?(eabi(hf)?)?\d*|msvc[\d.]*|elf|simulator"
# LLVM gives these ARM architectures no FPU unless a processor is named.
_HARD_FLOAT = {
    r"arm|armv6(l|k|kz)?": "arm1176jzf-s",  # the first Raspberry Pi's, whose code runs on them all
    r"(arm|thumb)v7r": "cortex-r4f",
    r"(arm|thumb)v8r": "cortex-r52",
    r"(arm|thumb)v7em": "cortex-m7",  # the only one that computes in doubles
    r"(arm|thumb)v8m\.main": "cortex-m33",
    r"(arm|thumb)v8\.1m\.main": "cortex-m55",
}
NO_FPU = "the processor has no FPU"


class Target(NamedTuple):
    """`is_small` where there is no operating system, and so likely little room for code."""

    triple: str
    cpu: str
    features: str = ""
    abi: str = ""
    is_small: bool = False

    @property
    def is_hard_float(self) -> bool:
        return self.triple.endswith("eabihf")

    def machine(self) -> llvm.TargetMachine:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        return llvm.Target.from_triple(self.triple).create_target_machine(
            cpu=self.cpu, features=self.features, reloc="pic", codemodel="default", abiname=self.abi
        )

    def check_complaints(self, said: str) -> None:
        """Turns what the compiler's process has said into the user's terms."""
        if "not a recognized processor" in said:
            raise _unknown_cpu(self.cpu) from None
        if NO_FPU in said:
            raise ValueError(
                f"{self.triple} passes numbers in an FPU's registers, but "
                f"{self.cpu or 'its baseline'} has no FPU. Name a cpu that has one, or end the "
                "triple with eabi for soft float."
            ) from None


def checked_target(triple: Any, cpu: Any) -> Target:
    for name, value in (("target", triple), ("cpu", cpu)):
        if not isinstance(value, str | None):
            raise TypeError(f"{name} must be text, not {value!r}.")
    if cpu is not None and not re.fullmatch(r"[A-Za-z0-9][\w.+-]*", cpu, re.ASCII):
        raise _unknown_cpu(cpu)
    target = _this_machine() if triple is None else _named(triple)
    return target if cpu is None else target._replace(cpu=cpu)


def _unknown_cpu(cpu: str) -> ValueError:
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
    name, _, system, *rest = triple.split("-")
    parts, abi = llvm.get_triple_parts(triple), "".join(rest)
    if parts.Arch == "unknown" or (system not in _BARE_METAL and parts.OS == "unknown"):
        raise ValueError(f"LLVM knows no target {given!r}. Give a triple such as {_EXAMPLES}.")
    if parts.Arch not in _ARCHITECTURES:
        raise ValueError(
            f"Exports do not serve {given}. They serve these, all little-endian: "
            f"{', '.join(_ARCHITECTURES)}. Give a triple such as {_EXAMPLES}."
        )
    if not re.fullmatch(_ABIS, abi):
        raise ValueError(
            f"Exports do not serve the ABI {abi!r} of {given}. Give a triple such as {_EXAMPLES}."
        )
    target = Target(triple, _ARCHITECTURES[parts.Arch], is_small=system in _BARE_METAL)
    if parts.Arch in ("arm", "thumb") and parts.ObjectFormat == "ELF":
        if "eabi" not in abi and parts.Env != "android":
            raise ValueError(
                f"{given} does not say how numbers are passed. End it with eabihf for hard float "
                'or eabi for soft float, as in "arm-linux-gnueabihf".'
            )
        cpus = [cpu for names, cpu in _HARD_FLOAT.items() if re.fullmatch(names, name)]
        return target._replace(cpu=cpus[0]) if cpus and target.is_hard_float else target
    if parts.Arch == "riscv64" or (parts.Arch == "riscv32" and not target.is_small):
        abi = "lp64d" if parts.Arch == "riscv64" else "ilp32d"
        return target._replace(features="+m,+a,+f,+d,+c", abi=abi)  # which their systems assume
    return target


def _in_full(triple: str) -> str:
    """LLVM reads the parts by position: with no vendor, it would miss a hard-float ABI."""
    if not re.fullmatch(r"[\w.]+(-[\w.]+){1,3}", triple, re.ASCII):
        raise ValueError(f"target is {triple!r}. Give an LLVM triple, such as {_EXAMPLES}.")
    parts = triple.replace("w64-mingw32", "pc-windows-gnu").split("-")
    if len(parts) == 2 or (len(parts) == 3 and parts[1] in ("linux", "none", "windows")):
        parts.insert(1, "unknown")
    return "-".join(parts)
