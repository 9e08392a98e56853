"""The trace in progress: its graph, its limits, and what is known on the running path."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import Any, NoReturn

from fhdp_mpc.compiler.graph import Graph
from fhdp_mpc.compiler.tracing.errors import ORIGIN, Location, UntraceableError, is_installed

MAX_NODES = 50_000
MAX_PATHS = 256  # at one place, of those that cannot merge
MAX_DECISIONS = 2_000  # open at once: this ends a loop that can be neither rolled nor unrolled
MAX_ROUNDS = 10_000  # of a `while` at run time
MAX_STEPS = 3_000_000  # of Python's instructions
# Counts repeated work too, which adds no nodes: this is what bounds the time.
MAX_OPERATIONS = 250_000
COMPARISONS = frozenset({"less", "less_equal", "equal", "below"})
# A product with a constant 0 is kept, for its sign and its NaN. Any past these are taken for the
# zeros of a sparse matrix, and left out.
_MOST_ZERO_PRODUCTS = 1_000

Guard = dict[int, bool]  # conditions, which are 0 or 1, and their answers
Reads = dict[tuple[int, str], dict[str, Any]]  # namespaces, by their id and a name read from them
Journal = dict[int, tuple[Any, Any]]  # objects by their ids, and contents to give them


class Question(BaseException):
    """Ends an instruction that needs to know `Tape.question`."""


class RetraceError(BaseException):
    """Objects were merged, at the sites in its argument, that have to stay apart."""


class Tape:
    """`apart` has the sites at which not to merge objects, and the loops not to roll.

    Attributes:
        dispatch: The module that traces NumPy's calls. It builds on symbols, which find it here.
        frames: The calls in progress.
        journal: How to undo the running instruction.
        reads: The globals that have been read.
        lasting: The stores that outlive the call; `touched` has those that may have changed.
        twins: For each merged store and its sources: itself, its sources, and the sites.
        counters: The formals that count the rounds of a `for`.
        unfollowed: Why some function could not be interpreted, and where.
    """

    def __init__(self, dispatch: ModuleType, definition: Location, apart: set[Any]) -> None:
        self.dispatch, self.definition, self.apart = dispatch, definition, apart
        self.graph = Graph(limit=MAX_NODES)
        self.operations, self.steps = 0, MAX_STEPS
        self.widens = self.has_branched = False
        self.refusal: UntraceableError | None = None
        self.zero_products = _MOST_ZERO_PRODUCTS
        self.placeholders: dict[int, UntraceableError] = {}
        self.frames: list[Any] = []
        self.guard, self.journal = Guard(), Journal()
        self.question: int | None = None
        self._failures, self._depth = list[int](), 0
        self.reads = Reads()
        self.lasting: dict[int, Any] = {}
        self.touched: dict[int, Any] = {}
        self.twins: dict[int, tuple[Any, dict[int, Any], set[Any]]] = {}
        self.counters: set[int] = set()
        self.unfollowed: tuple[str, Location] | None = None

    def spend(self, operations: int) -> None:
        self.operations += operations
        if self.operations > MAX_OPERATIONS:
            refuse(f"it takes more than MAX_OPERATIONS = {MAX_OPERATIONS:,} operations")
        if self.steps < 0:
            refuse(f"it runs more than MAX_STEPS = {MAX_STEPS:,} of Python's instructions")

    def decide(self, condition: int) -> bool:
        """Whether `condition` holds on this path. If that is open, the path forks."""
        nodes = self.graph.nodes
        operation, operands, payload = nodes[condition]
        if operation == "constant":
            return bool(payload)
        if condition in self.guard:
            return self.guard[condition]
        is_negation = operation == "equal" and self.graph.zero in operands
        if is_negation and nodes[max(operands)].operation in COMPARISONS:
            return not self.decide(max(operands))
        if self.unfollowed is not None:
            refuse(*self.unfollowed)
        if len(self.guard) >= MAX_DECISIONS:
            refuse(
                f"it nests more than MAX_DECISIONS = {MAX_DECISIONS:,} conditions; "
                "let each round of a loop change numbers alone"
            )
        self.has_branched = True
        if self.question is None:
            self.question = condition
        raise Question

    @property
    def catches(self) -> bool:
        """Whether this is within a `try`."""
        return any(frame.catches for frame in self.frames)

    def raise_if(self, condition: int, error: Exception) -> None:
        if not self.catches:
            self.fail((condition, True))
        elif self.decide(condition):
            raise self.own(error)

    def fail(self, *answers: tuple[int, bool]) -> None:
        """Note that the function raises on this path, or on the part of it with those answers."""
        self._failures.append(all_of([*list(self.guard.items())[self._depth :], *answers]))

    @contextmanager
    def failures(self) -> Iterator[list[int]]:
        """The conditions on which what runs within raises, given that it is reached."""
        outer = self._failures, self._depth
        self._failures, self._depth = [], len(self.guard)
        try:
            yield self._failures
        finally:
            self._failures, self._depth = outer

    def own(self, error: Any) -> Any:
        """Mark an error as one that the function raises on numbers too."""
        vars(error).setdefault(ORIGIN, self.location())
        return error

    def location(self) -> Location | None:
        """The user's innermost line."""
        lines = [frame.location for frame in reversed(self.frames) if frame.is_users]
        return min(lines, key=lambda line: is_installed(line[0]), default=None)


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


def all_of(answers: Iterable[tuple[int, bool]]) -> int:
    """The condition that each of these has its answer."""
    one = total = current().graph.one
    for node, answer in answers:
        if answer:
            total = node if total == one else op("select", node, total, 0.0)
        else:
            total = op("select", node, 0.0, total)
    return total


def refuse(reason: str, location: Location | None = None) -> NoReturn:
    """End the trace. The tape remembers, because NumPy swallows or replaces some exceptions."""
    tape, refusal = current(), _located(reason, location)
    tape.refusal = tape.refusal or refusal
    raise refusal


def refuse_if_used(reason: str) -> int:
    """A node for a number that cannot be traced. It does no harm unless a result needs it."""
    tape = current()
    node = tape.graph.input("untraced", len(tape.placeholders))
    tape.placeholders[node] = _located(reason, None)
    return node


def _located(reason: str, location: Location | None) -> UntraceableError:
    if location is None or is_installed(location[0]):
        location = current().location() or location
    return UntraceableError(reason, *location or current().definition)
