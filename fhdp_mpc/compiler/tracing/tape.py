"""The trace in progress: its graph, its limits, and the way that it takes through branches."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NoReturn, Protocol

from fhdp_mpc.compiler.graph import Graph
from fhdp_mpc.compiler.tracing.errors import Location, RefusalError, is_installed, users_line

MAX_NODES = 50_000
MAX_PATHS = 256
# Conditions tested on one path, repeats included: this ends a loop that asks the same forever.
MAX_DECISIONS = 2_000
# Counts repeated work too, which adds no nodes: this is what bounds the time.
MAX_OPERATIONS = 250_000
# A product with a constant 0 is kept, for its sign and its NaN. Any past these are taken for the
# zeros of a sparse matrix, and left out.
_MOST_ZERO_PRODUCTS = 1_000

# A condition holds for some of the cases of its subject, such as the orderings of two nodes.
Cases = frozenset[str]
_ORDERINGS = {"less": "<", "less_equal": "<=", "equal": "="}
_MIRRORED = str.maketrans("<>", "><")


class Path:
    """One run through a function: `answers` first, then yes to each new condition."""

    def __init__(self, answers: list[bool], possible: dict[tuple[int, ...], Cases]) -> None:
        self.answers = answers
        self.conditions: list[int] = []
        self.possible = dict(possible)
        self.decisions = 0


class Dispatcher(Protocol):
    """How NumPy's calls are traced. That builds on symbols, which reach it through the tape."""

    def call_ufunc(self, ufunc: Any, method: str, /, *inputs: Any, **options: Any) -> Any: ...

    def call_function(self, function: Any, /, *arguments: Any, **options: Any) -> Any: ...


class Tape:
    def __init__(self, dispatcher: Dispatcher) -> None:
        self.dispatcher = dispatcher
        self.graph = Graph(limit=MAX_NODES)
        self.path = Path([], {})
        self.operations = 0
        self.widens = False
        self.has_branched = False
        self.refusal: RefusalError | None = None
        self.zero_products = _MOST_ZERO_PRODUCTS
        self.placeholders: dict[int, RefusalError] = {}

    def spend(self, operations: int) -> None:
        self.operations += operations
        if self.operations > MAX_OPERATIONS:
            refuse(
                f"it takes more than MAX_OPERATIONS = {MAX_OPERATIONS:,} operations over all its "
                "branches; give loops a fixed length, and use np.where for if"
            )

    def decide(self, condition: int) -> bool:
        """Whether `condition` holds on this path. What follows from earlier answers is kept."""
        operation, operands, _ = self.graph.nodes[condition]
        if operation == "equal" and self.graph.zero in operands:
            negated = max(operands)
            if self.graph.nodes[negated].operation in _ORDERINGS:
                return not self.decide(negated)
        path = self.path
        path.decisions += 1
        if path.decisions > MAX_DECISIONS:
            refuse(
                f"it tests more than MAX_DECISIONS = {MAX_DECISIONS:,} conditions in one call; "
                "give loops a fixed length"
            )
        subject, holds = self._subject(condition)
        possible = path.possible.get(subject, frozenset("<=>"))
        if possible <= holds or not possible & holds:
            return possible <= holds
        if len(path.conditions) == len(path.answers):
            path.answers.append(True)
        answer = path.answers[len(path.conditions)]
        path.conditions.append(condition)
        self.has_branched = True
        if len(path.conditions) >= MAX_PATHS:
            _refuse_paths()
        path.possible[subject] = possible & holds if answer else possible - holds
        return answer

    def explore(self, run: Callable[[], list[int]]) -> list[int]:
        """Call `run` once for each path through it, and merge the results into selects."""
        outer, paths = self.path, 0

        def follow(answers: list[bool]) -> list[int]:
            nonlocal paths
            paths += 1
            if paths > MAX_PATHS:
                _refuse_paths()
            path = self.path = Path(list(answers), outer.possible)
            merged = run()
            for fork in reversed(range(len(answers), len(path.conditions))):
                other = follow([*path.answers[:fork], False])
                if len(other) != len(merged):
                    refuse("its branches return different numbers of values")
                condition = path.conditions[fork]
                pairs = zip(merged, other, strict=True)
                merged = [op("select", condition, yes, no) for yes, no in pairs]
            return merged

        try:
            return follow([])
        finally:
            self.path = outer

    def _subject(self, condition: int) -> tuple[tuple[int, ...], Cases]:
        operation, operands, _ = self.graph.nodes[condition]
        if operation not in _ORDERINGS:
            return (condition,), frozenset("<>")
        if operands[0] <= operands[1]:
            return operands, frozenset(_ORDERINGS[operation])
        return operands[::-1], frozenset(_ORDERINGS[operation].translate(_MIRRORED))


_CURRENT: ContextVar[Tape] = ContextVar("tape")


def is_recording() -> bool:
    return _CURRENT.get(None) is not None


def current() -> Tape:
    return _CURRENT.get()


@contextmanager
def recording(tape: Tape) -> Iterator[None]:
    token = _CURRENT.set(tape)
    try:
        yield
    finally:
        _CURRENT.reset(token)


@contextmanager
def sparsely() -> Iterator[None]:
    """Leave out each product with a constant 0."""
    tape = current()
    kept, tape.zero_products = tape.zero_products, 0
    try:
        yield
    finally:
        tape.zero_products = kept


def op(operation: str, *operands: int | float, payload: Any = None) -> int:
    """Record one operation. An int is a node, and a float is a constant."""
    tape = _CURRENT.get()
    tape.spend(1)
    graph = tape.graph
    nodes = [each if isinstance(each, int) else graph.constant(each) for each in operands]
    return graph.apply(operation, *nodes, payload=payload)


def refuse(reason: str, location: Location | None = None) -> NoReturn:
    """End the trace. The tape remembers, because NumPy swallows or replaces some exceptions."""
    refusal = _located(reason, location)
    tape = _CURRENT.get(None)
    if tape is not None and tape.refusal is None:
        tape.refusal = refusal
    raise refusal


def refuse_if_used(reason: str) -> int:
    """A node for a number that cannot be traced. It does no harm unless a result needs it."""
    tape = current()
    node = tape.graph.input("untraced", len(tape.placeholders))
    tape.placeholders[node] = _located(reason, None)
    return node


def _located(reason: str, location: Location | None) -> RefusalError:
    if location is None or is_installed(location[0]):
        location = users_line(inspect.currentframe()) or location
    return RefusalError(reason, location)


def _refuse_paths() -> NoReturn:
    refuse(
        f"it has more than MAX_PATHS = {MAX_PATHS} paths through its branches; "
        "give loops a fixed length, and use np.where, min or max for if"
    )
