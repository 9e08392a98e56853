"""Runs a function's bytecode on all its paths at once, and merges them where they join.

An instruction that asks about a varying number is undone, and run again for each answer.
"""

import contextlib
import functools
import inspect
import math
import operator
import types
from collections.abc import Callable, Iterator
from typing import Any

from fhdp_mpc.compiler.tracing import heap, rolling
from fhdp_mpc.compiler.tracing.arrays import varies
from fhdp_mpc.compiler.tracing.bytecode import END, Instruction, program_of
from fhdp_mpc.compiler.tracing.calls import METHODS
from fhdp_mpc.compiler.tracing.errors import ORIGIN, Location, limit_behind, reason_for
from fhdp_mpc.compiler.tracing.merging import Path, check_unshared, merged_at
from fhdp_mpc.compiler.tracing.opcodes import OPCODES
from fhdp_mpc.compiler.tracing.symbols import Symbol, node_of
from fhdp_mpc.compiler.tracing.tape import MAX_PATHS, Journal, Question, all_of, current, op, refuse

_RETURNED, _RAISED = -1, -2  # in place of an instruction's index
_AT_ONCE = -math.inf  # the rank of a path that has just been given an answer
_FORK_COST = 20  # in operations that take as long
_PLACE = operator.attrgetter("rank", "at")
_OF_SHAPES = ("could not be broadcast", "could not broadcast", "boolean array indexing")


def interpreted(source: types.FunctionType) -> types.FunctionType:
    """A function with the signature of `source`. Python binds its arguments, and we do the rest."""
    code = source.__code__
    binder, names = _binder(code)
    cells = dict(zip(code.co_freevars, source.__closure__ or (), strict=True))

    def run(*values: Any) -> Any:
        frame, given = Frame(source), dict(zip(names, values, strict=True)) | cells
        frame.first = values[0] if values else None
        if code.co_name.startswith("__"):  # Python itself may hold the object, as for `__init__`
            frame.kept = values[:1]
        return frame.call(Path(0, [], given, {}, {}))

    if unknown := [each for each in program_of(source).instructions if each.name not in OPCODES]:
        return _natively(source, unknown)
    function = types.FunctionType(binder, {"run": run, heap.SOURCE: source}, source.__name__)
    function.__defaults__, function.__kwdefaults__ = source.__defaults__, source.__kwdefaults__
    function.__qualname__ = source.__qualname__
    return function


def merged(run: Callable[[], list[int]]) -> tuple[list[int], bool]:
    """The nodes that `run` gives on all its paths, with NaN where it raises; and whether it can."""
    tape = current()
    try:
        with tape.failures() as failures:
            numbers = interpreted(_call)(lambda: tuple(Symbol(each, float) for each in run()))  # type: ignore[arg-type]
    except Question:
        tape.question = None
        if tape.catches:
            refuse("it calls an integrator within a try, and its function can raise")
        refuse("its branches return different numbers of values, or change what outlives the call")
    if not failures:
        return list(map(node_of, numbers)), False
    # As a sum, so that what was linear stays so.
    fault = op("select", all_of((each, False) for each in failures), -0.0, math.nan)
    return [op("add", node_of(each), fault) for each in numbers], True


def _call(run: Callable[[], Any]) -> Any:
    return run()


@functools.lru_cache(maxsize=1024)
def _binder(code: types.CodeType) -> tuple[types.CodeType, tuple[str, ...]]:
    flags = code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount + flags.bit_count()]
    listed = ", ".join(f"a{index}" for index in range(len(names)))
    plain = eval(f"lambda {listed}: run({listed})").__code__
    binder = plain.replace(
        co_varnames=names,
        co_argcount=code.co_argcount,
        co_posonlyargcount=code.co_posonlyargcount,
        co_kwonlyargcount=code.co_kwonlyargcount,
        co_flags=plain.co_flags | flags,
    )
    return binder, names


def _natively(source: Any, unknown: list[Instruction]) -> Any:
    """With no journal of what it changes, it can be part only of a trace with one path."""
    program = program_of(source)
    write = next((each for each in unknown if each.name in ("STORE_GLOBAL", "DELETE_GLOBAL")), None)
    reason = f"it has a branch or a try beside a statement that needs Python's {unknown[0].name}"
    location = program.filename, unknown[0].line

    def run(*arguments: Any, **options: Any) -> Any:
        if write:
            place = program.filename, write.line
            refuse(f"it changes the global {write.value}; keep all state in x", place)
        if program.has_try or current().has_branched:
            refuse(reason, location)
        current().unfollowed = reason, location
        return source(*arguments, **options)

    return run


class Generator(heap.Stateful):
    """Its state is that of its function at the last `yield`."""

    def __init__(self, source: types.FunctionType, path: Path) -> None:
        self._source = source
        self.keep(path)

    def keep(self, path: Path) -> None:
        names = tuple(sorted(program_of(self._source).live_among(path.names, path.at + 1)))
        self.state = (path.at + 1, names), (*map(path.names.get, names), *path.stack)

    def __next__(self) -> Any:
        (at, names), values = self.state
        if at == _RETURNED:
            raise StopIteration
        heap.note(self)
        self.state = (_RETURNED, ()), ()  # unless it yields again
        frame = Frame(self._source)
        frame.generator, frame.kept = self, (self,)
        given = dict(zip(names, values, strict=False))
        item = frame.call(Path(at, [*values[len(names) :], None], given, {}, {}))
        if self.state[0][0] == _RETURNED:
            raise StopIteration
        return item


class Frame:
    """One call. The heap is as the running path left it; those that wait have undone their part.

    Attributes:
        kept: Objects that are in use, whatever the variables hold.
        laps: For each loop, the size of the graph and of the guard at its start and last round.
    """

    interpreted = staticmethod(interpreted)

    def __init__(self, source: types.FunctionType) -> None:
        self.source, self.tape = source, current()
        self.program = program_of(source)
        self.waiting: list[Path] = []
        self.kept: tuple[Any, ...] = ()
        self.first: Any = None  # argument, for `super()`
        self.is_users = source is not _call
        self.generator: Generator | None = None
        self.laps: dict[int, rolling.Laps] = {}
        self._guard, self._settled = self.tape.guard, Journal()
        self._operands: list[Any] = []
        self._merged: set[Path] = set()

    def call(self, start: Path) -> Any:
        start.guard = self._guard
        with self.entered():
            try:
                *others, path = self.run(start, END)
            except Exception as error:  # not the function's own, which are paths like any other
                raise self.tape.refusal or refuse(reason_for(error)) from None
            self.tape.guard = self._guard  # paths that are still apart are the caller's to follow
            for other in others:
                # A node of its own, so that the answer leaves the next run of this call the same.
                own = list(other.guard.items())[len(self._guard) :]
                if self.tape.decide(op("plus_zero", all_of(own))):
                    path = other
                    break
            self.resume(path)
        if path.at == _RAISED:
            raise path.stack[0]
        return path.stack[0]

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """Afterwards the caller's journal has all that was changed."""
        tape, outer = self.tape, self.tape.journal
        tape.frames.append(self)
        tape.journal, self.path = {}, Path(0, [], {}, {}, {})
        try:
            yield
        finally:
            for journal in (self._settled, self.path.journal, tape.journal):
                heap.extend(outer, journal)
            tape.frames.pop()
            tape.journal, tape.guard = outer, self._guard

    def run(self, start: Path, until: float) -> list[Path]:
        """Until every path waits at that rank or a later one. Returns those at the earliest."""
        waiting = self.waiting
        waiting.append(start)
        while True:
            path = min(waiting, key=_PLACE)
            if len(waiting) > 1 and path.rank != _AT_ONCE and path not in self._merged:
                self._merge(path)
            elif path.rank >= until:
                return [each for each in waiting if each.rank == path.rank]
            else:
                waiting.remove(path)
                self._advance(path)

    def resume(self, path: Path) -> None:
        self.path, self.tape.guard = path, path.guard
        if path.journal:
            path.journal = heap.undo(path.journal)

    def roots(self) -> list[Any]:
        live = self.program.live_among(self.path.names, self.path.at)
        return [*self._operands, *live.values(), *self.kept]

    @property
    def instruction(self) -> Instruction:
        return self.program.instructions[self.path.at]

    @property
    def location(self) -> Location:
        return self.program.filename, self.instruction.line

    def _merge(self, first: Path) -> None:
        place, program = _PLACE(first), self.program
        group = [each for each in self.waiting if _PLACE(each) == place]
        if len(group) > 1:
            self.waiting[:] = [each for each in self.waiting if _PLACE(each) != place]
            for path in group if first.at >= 0 else ():
                path.names = program.live_among(path.names, path.at)
            group = merged_at((program, first.at), group)
            if len(group) > MAX_PATHS:
                refuse(
                    f"more than MAX_PATHS = {MAX_PATHS} of its paths differ in more than numbers, "
                    "as in the length of a list; give each the same form"
                )
            self.waiting += group
        self._merged.update(group)

    def _advance(self, path: Path) -> None:
        """Run a path until it forks, ends, or comes to where others may join it."""
        tape, program, is_answered = self.tape, self.program, path.rank == _AT_ONCE
        self._merged.discard(path)
        if not (self.waiting or is_answered):
            path.guard = self._guard
        self.resume(path)
        if self.laps and not is_answered:
            self.laps = {
                at: laps for at, laps in self.laps.items() if program.loops[at] >= path.rank
            }
        if path.at in program.loops and not is_answered:
            rolling.begin_round(self, path)
        stack = path.stack
        while True:
            at = path.at
            instruction = program.instructions[at]
            self._operands = stack.copy()
            tape.steps -= 1
            try:
                following = OPCODES[instruction.name](self, stack, instruction)
                if path.guard and instruction.name.startswith("POP_JUMP"):
                    self._skip_message(at + 1 if following is None else following)
            except Question:
                pass
            except (Exception, SystemExit) as error:
                if tape.question is None:
                    following = self._unwind(error, instruction)
            if tape.question is not None:  # NumPy may have swallowed the exception
                return self._fork(path)
            if tape.journal:
                self._commit()
            if following is None:
                following = at + 1
            if following < 0:
                path.at, path.rank, path.names = following, END, {}
                del stack[:-1]
                return self._finish(path)
            path.at = following
            if is_answered or following in program.joins:
                tape.spend(0)
                path.rank = program.rank(at, following)
                laps = self.laps.get(following)
                is_past = laps and laps.is_spent and path.rank == program.loops[following]
                return self._fail(path) if is_past and self.waiting else self._wait(path)

    def _skip_message(self, at: int) -> None:
        """What only leads up to an error need not be traced, unless its type matters."""
        names = self.program.raises(at)
        if names is None or not names.isdisjoint(("StopIteration", "AttributeError")):
            return
        if "@pytest_ar" in names or not self.tape.catches:  # pytest rewrites each `assert`
            raise self.tape.own(AssertionError())

    def _commit(self) -> None:
        tape = self.tape
        for key, (store, before) in tape.journal.items():
            if key in tape.twins and not heap.are_same(before, heap.read(store)):
                check_unshared(store)
        heap.extend(self.path.journal, tape.journal)
        tape.journal.clear()

    def _fork(self, path: Path) -> None:
        tape = self.tape
        condition, tape.question = tape.question, None
        assert condition is not None
        tape.spend(_FORK_COST)
        heap.undo(tape.journal)
        tape.journal.clear()
        path.stack, path.rank = self._operands, _AT_ONCE
        self._wait(path)
        self.waiting.append(other := path.copy())
        path.guard, other.guard = path.guard | {condition: True}, path.guard | {condition: False}

    def _wait(self, path: Path) -> None:
        if self.waiting:
            path.journal = heap.undo(path.journal)
        elif path.journal:
            heap.extend(self._settled, path.journal)
            path.journal = {}
        self.waiting.append(path)
        self.path = Path(max(path.at, 0), [], {}, {}, {})

    def _fail(self, path: Path) -> None:
        self.tape.fail()
        heap.undo(path.journal)
        path.journal = {}

    def _finish(self, path: Path) -> None:
        """An error that nothing can catch ends its path here, unless that is the last."""
        if path.at != _RAISED or not self.waiting:
            return self._wait(path)
        # Python itself catches these, in `next` and `hasattr`.
        is_signal = self.is_users and isinstance(path.stack[0], StopIteration | AttributeError)
        if is_signal or any(frame.catches for frame in self.tape.frames[:-1]):
            return self._wait(path)
        return self._fail(path)

    @property
    def catches(self) -> bool:
        return self.program.has_try and self.instruction.handler is not None

    def _unwind(self, error: BaseException, instruction: Instruction) -> int:
        """Where an error leads. One that the function might not raise on numbers is refused."""
        tape, stack = self.tape, self.path.stack
        if tape.refusal is not None:
            raise tape.refusal from None
        if ORIGIN not in vars(error):
            if not _is_own(error, self._operands[len(stack) :]):
                refuse(reason_for(error))
            tape.own(error)
        if instruction.handler is None:
            stack.append(error)
            return _RAISED
        target, depth, takes_index = instruction.handler
        stack[:] = [*self._operands[:depth], *[None] * takes_index, error]
        return int(target)

    def suspend(self, *, is_start: bool) -> int:
        """A generator starts, or yields."""
        path = self.path
        if is_start:
            path.stack.append(Generator(self.source, path))
        else:
            assert self.generator is not None
            item = path.stack.pop()
            heap.note(self.generator)
            self.generator.keep(path)
            path.stack.append(item)
        return _RETURNED


def _is_own(error: BaseException, operands: list[Any]) -> bool:
    """Whether an instruction would raise the same if its symbols were numbers."""
    if limit_behind(error):
        return False
    if isinstance(error, TypeError) and "NoneType" in str(error):
        return True
    if isinstance(error, ValueError) and any(word in str(error) for word in _OF_SHAPES):
        return True
    owners = [each.__self__ for each in operands if type(each) in METHODS]
    return isinstance(error, StopIteration) or _is_plain(operands + owners)


def _is_plain(value: Any) -> bool:
    """Whether it is just what the function would have on numbers: no symbol and no stand-in."""
    kind = type(value)
    if kind in (list, tuple, dict):
        return all(map(_is_plain, value.values() if kind is dict else value))
    return kind.__module__ in ("builtins", "numpy") and not varies(value)
