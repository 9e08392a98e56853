"""A function's bytecode, in one form for all versions of Python, and the order to run it in."""

import dis
import functools
import math
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any, NamedTuple

HANDLED = ".handled"  # the name under which a path keeps the exception that it is handling
END = math.inf

_IDLE = "NOP RESUME PRECALL EXTENDED_ARG NOT_TAKEN COPY_FREE_VARS KW_NAMES"
_ALIASES = dict.fromkeys(_IDLE.split(), "NOP") | {
    "LOAD_FAST_CHECK": "LOAD_FAST",
    "LOAD_CLOSURE": "LOAD_FAST",
    "LOAD_SMALL_INT": "LOAD_CONST",
    "JUMP_FORWARD": "JUMP",
    "JUMP_BACKWARD": "JUMP",
    "JUMP_BACKWARD_NO_INTERRUPT": "JUMP",
    "POP_ITER": "POP_TOP",
    "DICT_UPDATE": "SET_UPDATE",
    "DICT_MERGE": "SET_UPDATE",
}
_PAIRS = ("LOAD_FAST_LOAD_FAST", "STORE_FAST_LOAD_FAST", "STORE_FAST_STORE_FAST")
_NO_SEQUEL = ("JUMP", "RETURN_VALUE", "RAISE_VARARGS", "RERAISE")
_WAYS_OUT = ("RETURN_VALUE", "YIELD_VALUE", "FOR_ITER", "RERAISE")
_READS = ("LOAD_FAST", "LOAD_FAST_AND_CLEAR", "MAKE_CELL", "LOAD_DEREF", "STORE_DEREF")
# Names by which a block shows that its text is for a person.
_REPORTING = frozenset({"print", "warn", "warning", "error", "info", "debug", "exit"})


class Instruction(NamedTuple):
    """`value` is what `dis` makes of `number`; for a jump, the index of its `target`."""

    name: str
    number: int
    value: Any
    line: int
    target: int | None
    handler: Any  # None, or the index, the stack's depth, and whether it takes a further entry


class Program:
    """Paths run in the order of their `rank`, so each waits wherever another may join it.

    Attributes:
        joins: Where paths can meet.
        loops: For each loop's head, the rank at which paths wait for their next round.
    """

    def __init__(self, code: CodeType, filename: str) -> None:
        self.filename = filename
        self.instructions = steps = _decoded(code)
        self.has_try = any(each.name == "PUSH_EXC_INFO" for each in steps)
        handlers = {each.handler[0] for each in steps if each.handler}
        self.joins = {each.target for each in steps} | handlers
        usual = self._reached(0)
        # Handlers may lie anywhere. They go first, and so catch up with the other paths.
        self.ranks = [at if at in usual else at - len(steps) for at in range(len(steps))]
        self.loops: dict[int, float] = {}
        for at, each in enumerate(steps):
            if each.target is not None and self.ranks[each.target] <= self.ranks[at]:
                self.loops[each.target] = self.ranks[at] + 0.5
        # The test of a `while` may stand twice. A `continue` then goes through the first, and
        # has to wait with the others after it.
        self._shared: set[int] = set()
        for head, end in list(self.loops.items()):
            if later := {at for at in self.loops if head < at < end < self.loops[at]}:
                self._shared.add(min(later))
                del self.loops[head]
        self.raises = functools.cache(self._raises)

    def rank(self, source: int, target: int) -> float:
        """Of a path that has come from `source` to `target`."""
        before, after = self.ranks[source], self.ranks[target]
        is_back = after <= before or before < 0 <= after or target in self._shared
        return self.loops[target] if is_back and target in self.loops else after

    def live_among(self, variables: dict[str, Any], at: int) -> dict[str, Any]:
        """Those that may yet be read."""
        return {name: value for name, value in variables.items() if name in self._live[at]}

    @functools.cached_property
    def _live(self) -> list[frozenset[str]]:
        live = [frozenset({HANDLED})] * len(self.instructions)
        while True:
            before = list(live)
            for at, (name, _, value, _, _, handler) in reversed(list(enumerate(self.instructions))):
                names = live[at].union(*(live[each] for each in self._sequels(at)))
                if name in _READS:
                    names |= {value}
                elif name in ("STORE_FAST", "DELETE_FAST"):
                    names -= {value}
                live[at] = names | live[handler[0]] if handler else names
            if live == before:
                return live

    def reports(self, at: int) -> bool:
        """Whether an instruction is within a statement that raises, prints or warns."""
        for side in (self.instructions[at:], self.instructions[at::-1]):
            for each in side:
                if each.name == "RAISE_VARARGS" or (
                    each.name in ("LOAD_GLOBAL", "LOAD_ATTR", "LOAD_METHOD")
                    and each.value in _REPORTING
                ):
                    return True
                if each.target is not None or each.name.startswith(("POP_", "STORE_", "RETURN_")):
                    break
        return False

    def _raises(self, at: int) -> set[str] | None:
        """If every way from here raises, the globals that they read."""
        ahead = [self.instructions[each] for each in self._reached(at, _WAYS_OUT)]
        kinds = {each.name for each in ahead}
        if "RAISE_VARARGS" not in kinds or not kinds.isdisjoint(_WAYS_OUT):
            return None
        return {each.value for each in ahead if each.name == "LOAD_GLOBAL"}

    def _reached(self, start: int, stops: tuple[str, ...] = ()) -> set[int]:
        """With no error on the way. The search ends at the first of `stops`."""
        reached, pending = set[int](), [start]
        while pending:
            if (at := pending.pop()) not in reached:
                reached.add(at)
                if self.instructions[at].name in stops:
                    break
                pending += self._sequels(at)
        return reached

    def _sequels(self, at: int) -> list[int]:
        name, _, _, _, target, _ = self.instructions[at]
        return [at + 1] * (name not in _NO_SEQUEL) + ([] if target is None else [target])


# Code objects from two files can be equal, so the file is part of the key.
_program = functools.lru_cache(maxsize=1024)(Program)


def program_of(function: FunctionType) -> Program:
    return _program(function.__code__, function.__code__.co_filename)


def _decoded(code: CodeType) -> list[Instruction]:
    bytecode, line, keywords = dis.Bytecode(code), code.co_firstlineno, ()
    parts = [(each, *part) for each in bytecode for part in _simple(each)]
    places = {each.offset: at for at, (each, _, _) in reversed(list(enumerate(parts)))}
    handlers = {
        offset: (places[entry.target], entry.depth, entry.lasti)
        for entry in bytecode.exception_entries  # type: ignore[attr-defined]
        for offset in range(entry.start, entry.end, 2)
    }
    instructions = []
    for each, name, value in parts:
        line = (each.positions and each.positions.lineno) or line
        if each.opname == "KW_NAMES":
            keywords = code.co_consts[each.arg or 0]
        elif name == "CALL":
            value, keywords = keywords, ()
        target = places[value] if each.opcode in dis.hasjrel else None
        handler = handlers.get(each.offset)
        instructions.append(Instruction(name, each.arg or 0, value, line, target, handler))
    return instructions


def _simple(instruction: dis.Instruction) -> Iterator[tuple[str, Any]]:
    """Names and values, with Python's fused instructions taken apart."""
    name, value = instruction.opname.replace("_BORROW", ""), instruction.argval
    if name in _PAIRS:
        yield from zip((name[: name.index("FAST") + 4], name[name.index("FAST") + 5 :]), value)  # noqa: B905
    elif name == "RETURN_CONST":
        yield from (("LOAD_CONST", value), ("RETURN_VALUE", None))
    elif name == "END_FOR":
        yield from [("POP_TOP", None)] * -dis.stack_effect(instruction.opcode)
    elif name == "CALL_INTRINSIC_1":
        yield instruction.argrepr.removeprefix("INTRINSIC_"), None
    elif name.startswith("POP_JUMP"):
        yield "POP_JUMP_IF_" + name.partition("_IF_")[2], value
    elif name in ("BINARY_OP", "COMPARE_OP"):
        symbol = instruction.argrepr.removeprefix("bool(").removesuffix(")")
        yield ("BINARY_SUBSCR" if symbol == "[]" else "BINARY_OP"), symbol
    else:
        yield _ALIASES.get(name, name), value
