"""Statements that a trace cannot follow, found before the function runs."""

import dis
from types import CodeType

from fhdp_mpc.compiler.tracing.errors import Location

_WRITES_GLOBAL = frozenset({dis.opmap["STORE_GLOBAL"], dis.opmap["DELETE_GLOBAL"]})
_SUSPECT = _WRITES_GLOBAL | {dis.opmap["PUSH_EXC_INFO"]}


def obstacle(code: CodeType) -> tuple[str, Location] | None:
    """The reason and line of the first such statement in `code`, or in a function within it."""
    if not _SUSPECT.isdisjoint(code.co_code[::2]):
        instructions = list(dis.get_instructions(code))
        for index, instruction in enumerate(instructions):
            if instruction.opcode in _WRITES_GLOBAL:
                reason = f"it changes the global {instruction.argval}; keep all state in x"
            elif (
                instruction.opname == "PUSH_EXC_INFO"
                and instructions[index + 1].opname != "WITH_EXCEPT_START"
            ):
                # Which values raise is unknown to a symbol, so the handler would never be traced.
                reason = "it has a try statement; test for the case with if"
            else:
                continue
            lines = (each.positions and each.positions.lineno for each in instructions[index:])
            return reason, (code.co_filename, next(filter(None, lines), code.co_firstlineno))
    inner = (obstacle(each) for each in code.co_consts if isinstance(each, CodeType))
    return next(filter(None, inner), None)
