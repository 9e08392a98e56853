"""Settles which products are fused with a sum, before any function is inlined.

Left to itself, LLVM fuses whatever its optimiser has brought together. That differs between the
agent's core and one that is specialised for an export, and the two would round apart.
"""

import re
from collections import Counter

import llvmlite.binding as llvm

from fhdp_mpc.compiler import machine
from fhdp_mpc.compiler.seam import LANES

_SUFFIXES = {"double": "f64"} | {f"<{n} x double>": f"v{n}f64" for n in (LANES, 2 * LANES)}
_NAME = r'%"[^"]*"|%[\w.$-]+'
_OPERAND = rf"({_NAME}|<[^>]*>|splat \([^)]*\)|[\w.+-]+)"
_ARITHMETIC = re.compile(
    rf"  ({_NAME}) = (fadd|fsub|fmul) contract ({'|'.join(_SUFFIXES)}) {_OPERAND}, {_OPERAND}$"
)


def _fused_function(text: str) -> str:
    """A product is fused if its one use is a sum in the same block."""
    mentions, lines = Counter(re.findall(_NAME, text)), list[str]()
    products: dict[str, tuple[str, str]] = {}
    for line in text.splitlines():
        if not line.startswith(" "):
            products = {}
        if found := _ARITHMETIC.match(line):
            name, operation, kind, left, right = found.groups()
            if operation == "fmul" and mentions[name] == 2:
                products[name] = left, right
            elif operation != "fmul" and (left in products or right in products):
                terms = [*products[right], left] if right in products else [*products[left], right]
                if operation == "fsub":
                    place, negated = 0 if right in products else 2, f"%negated.{len(lines)}"
                    lines.append(f"  {negated} = fneg {kind} {terms[place]}")
                    terms[place] = negated
                arguments = ", ".join(f"{kind} {term}" for term in terms)
                line = f"  {name} = call {kind} @llvm.fmuladd.{_SUFFIXES[kind]}({arguments})"
        lines.append(line.replace(" contract ", " "))
    return "\n".join(lines)


def fused(text: str) -> llvm.ModuleRef:
    """The module with its multiply-adds spelt out, and no leave to form others."""
    module, passes = llvm.parse_assembly(text), llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()  # a product that passes through a variable is fused too
    tuning = llvm.create_pipeline_tuning_options(speed_level=0)
    passes.run(module, llvm.create_pass_builder(machine.host().machine(0), tuning))
    declarations = [
        f"declare {kind} @llvm.fmuladd.{suffix}({kind}, {kind}, {kind})"
        for kind, suffix in _SUFFIXES.items()
    ]
    functions = re.split(r"^(?=define )", str(module), flags=re.MULTILINE)
    return llvm.parse_assembly("\n".join([*map(_fused_function, functions), *declarations]))
