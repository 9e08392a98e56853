"""The expression graph that tracing builds, and that everything after it reads.

A node is an index into `Graph.nodes`, and comes after its operands. Every value is a float64;
a comparison gives 0 or 1. Equal nodes are shared, and constants fold, as they are made.

Most nodes are scalars. A vector starts as a "pack" of scalars or as a "stored" array, goes through
a "product" with a stored matrix or any of OPERATIONS, and is read by "entry". The other operands of
an operation on a vector are vectors of its length, or constants.

A "loop" runs a graph of its own on its operands, once or many times, and is read by "result".
"""

import hashlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fhdp_mpc.compiler.storage import Digested, Stored

# What each operation means. NaN goes through all but the comparisons, as in NumPy.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "rint": np.rint,
    "min": np.minimum,
    "max": np.maximum,
    "less": np.less,
    "less_equal": np.less_equal,
    "equal": np.equal,
    # "less", for a choice between two sides that agree at a tie.
    "below": np.less,
    # Marks an approximation, whose own terms need no care in rounding.
    "roughly": lambda value: value,
    # Likewise, and derivatives take it for a constant.
    "held": lambda value: value,
    # A user's x + 0 and x · 0. Unlike ours they are kept, as they can change a sign or be NaN.
    "plus_zero": lambda value: value + 0.0,
    "times_zero": lambda value: value * 0.0,
    "select": lambda condition, yes, no: yes if condition != 0 else no,
    "masked_mul": lambda mask, value: mask * value if mask != 0 else 0.0,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "exp": np.exp,
    "exp2": np.exp2,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "expit": lambda value: 1 / (1 + np.exp(-value)),
    "hypot": np.hypot,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "expm1": np.expm1,
    "log1p": np.log1p,
    "cbrt": np.cbrt,
    "erf": math.erf,
    "erfc": math.erfc,
    "pow": np.power,
    "fmod": np.fmod,
    "remainder": lambda a, b: math.remainder(a, b) if b and math.isfinite(a) else math.nan,
}
COMMUTATIVE = frozenset({"add", "mul", "equal"})
_SIMPLIFIED_BY_FORM = frozenset({"neg", "plus_zero", "select"})


class Node(NamedTuple):
    """`operation` is a key of OPERATIONS, "constant", "input", "lookup", or for loops or vectors.

    A constant's `payload` is its value, an input's is (buffer name, index), and an entry's or a
    result's is its index. That of "lookup", "stored" and "product" is the `Stored` array that they
    read, and that of "loop" is a `Loop`.
    """

    operation: str
    operands: tuple[int, ...] = ()
    payload: Any = None


class GraphTooLargeError(Exception):
    """The graph outgrew its limit."""


class Graph:
    """A growing list of nodes, at most `limit` of them. `lengths` has those of its vectors."""

    def __init__(self, limit: float = math.inf) -> None:
        self.nodes: list[Node] = []
        self.lengths: dict[int, int] = {}
        self.limit = self._most = limit
        self._shared: dict[Any, int] = {}
        self._values: dict[int, float] = {}
        self.zero = self.constant(0.0)
        self.one = self.constant(1.0)

    def constant(self, value: float) -> int:
        value = float(value)
        node = self._add(Node("constant", (), value), key=value.hex())  # 0 equals −0
        self._values[node] = value
        return node

    def input(self, buffer: str, index: int) -> int:
        return self._add(Node("input", (), (buffer, index)))

    def inputs(self, buffer: str) -> dict[int, int]:
        """The nodes that read `buffer`, by their index in it."""
        payloads = ((at, each.payload) for at, each in enumerate(self.nodes) if not each.operands)
        return {each[1]: at for at, each in payloads if type(each) is tuple and each[0] == buffer}

    def value(self, node: int) -> float | None:
        """The value of a constant; None for any other node."""
        return self._values.get(node)

    def apply(self, operation: str, *operands: int, payload: Any = None) -> int:
        """The node for `operation` of `operands`, simplified."""
        if operation not in OPERATIONS:
            if operation == "lookup":
                return self._lookup(payload, *operands)
            if operation in ("loop", "result"):
                return self._add(Node(operation, operands, payload))
            return self._of_vectors(operation, operands, payload)
        first, last, known = operands[0], operands[-1], self._values
        if first in known or last in known or operation in _SIMPLIFIED_BY_FORM:
            values = list(map(known.get, operands))
            if None not in values:
                with np.errstate(all="ignore"):
                    return self.constant(OPERATIONS[operation](*values))
            simpler = self._simplified(operation, operands, values)
            if simpler is not None:
                return simpler
        if first > last and operation in COMMUTATIVE:
            operands = last, first
        length = max(self.lengths.get(each, 0) for each in operands) if self.lengths else 0
        return self._add(Node(operation, operands), length)

    def results(self, loop: "Loop", operands: Sequence[int]) -> list[int]:
        node = self.apply("loop", *operands, payload=loop)
        count = len((loop.back or loop.body).outputs)
        return [self.apply("result", node, payload=index) for index in range(count)]

    def results_among(self, nodes: Iterable[int]) -> dict[int, dict[int, int]]:
        """For each loop, those of `nodes` that are its results, by their index."""
        results: dict[int, dict[int, int]] = {}
        for node in nodes:
            operation, operands, payload = self.nodes[node]
            if operation == "result":
                results.setdefault(operands[0], {})[payload] = node
        return results

    def sum(self, terms: Iterable[int]) -> int:
        total = self.zero
        for term in terms:
            total = self.apply("add", total, term)
        return total

    def with_bodies(self) -> list["Graph"]:
        """This graph, and once each of those that its loops run, however deep."""
        graphs, seen = [self], set[Body]()
        for graph in graphs:
            for loop in (each.payload for each in graph.nodes if each.operation == "loop"):
                graphs += [each.graph for each in {loop.body, loop.back} - seen if each]
                seen |= {loop.body, loop.back}
        return graphs

    def ancestors(self, roots: Iterable[int], *, first: int = 0) -> list[int]:
        """`roots` and all that they depend on, from the node `first` on, operands first."""
        seen = {root for root in roots if root >= first}
        pending = list(seen)
        while pending:
            for operand in self.nodes[pending.pop()].operands:
                if operand not in seen and operand >= first:
                    seen.add(operand)
                    pending.append(operand)
        return sorted(seen)

    def inline(
        self,
        source: "Graph",
        roots: Sequence[int],
        inputs: Mapping[tuple[str, int], int],
        rewrite: Callable[[int, list[int]], int | None] | None = None,
    ) -> list[int]:
        """Copy `roots` from `source`, with the nodes of `inputs` in place of those inputs.

        `rewrite` gets each node and the copies of its operands, and may give one in its place.
        """
        copies: dict[int, int] = {}
        moves_parameters = any(buffer == "parameters" for buffer, _ in inputs)
        for index in source.ancestors(roots):
            operation, operands, payload = source.nodes[index]
            moved = list(map(copies.__getitem__, operands))
            if rewrite and (other := rewrite(index, moved)) is not None:
                copies[index] = other
            elif operation == "constant":
                copies[index] = self.constant(payload)
            elif operation == "input":
                copies[index] = inputs[payload] if payload in inputs else self.input(*payload)
            else:
                if moves_parameters and payload is not None:
                    payload = self._moved(payload, inputs)
                copies[index] = self.apply(operation, *moved, payload=payload)
        return [copies[root] for root in roots]

    def _moved(self, payload: Any, inputs: Mapping[tuple[str, int], int]) -> Any:
        """A payload, once the parameters that it reads have moved."""
        if isinstance(payload, Stored) and payload.constants is None:
            return self._relocated(payload, inputs)
        if not isinstance(payload, Loop):
            return payload
        body, graph = payload.body, Graph()
        places = {
            place: graph.input(*node.payload) if node.operation == "input" else graph.zero
            for place, node in ((place, self.nodes[each]) for place, each in inputs.items())
            if place[0] == "parameters"
        }
        outputs = graph.inline(body.graph, body.outputs, places)
        return payload._replace(body=Body(graph, outputs, body.formals, body.arity))

    def _relocated(self, array: Stored, inputs: Mapping[tuple[str, int], int]) -> Stored:
        """Kernels read such an array by its address, so its entries can only move together."""
        shifts: set[int | None] = set()
        for place in array.indices().ravel().tolist():
            if ("parameters", place) not in inputs:
                shifts.add(0)
                continue
            operation, _, payload = self.nodes[inputs["parameters", place]]
            is_parameter = operation == "input" and payload[0] == "parameters"
            shifts.add(payload[1] - place if is_parameter else None)
        if len(shifts) > 1 or (shift := shifts.pop()) is None:
            raise ValueError("a large array of parameters cannot be replaced entry by entry")
        return array._replace(start=array.start + shift)

    def _lookup(self, table: Stored, index: int) -> int:
        known = self.value(index)
        if known is None:
            return self._add(Node("lookup", (index,), table))
        place = table.start + table.place(known) * table.strides[0]
        if table.constants is None:
            return self.input("parameters", place)
        return self.constant(table.constants.values[place])

    def _of_vectors(self, operation: str, operands: tuple[int, ...], payload: Any) -> int:
        if operands and all(each == self.zero for each in operands):
            return self.zero
        # A vector may have folded to one constant.
        known = self.value(operands[0]) if operation in ("entry", "product") else None
        if known is not None and operation == "entry":
            return operands[0]
        if known is not None:
            operands = (self.apply("stored", payload=Stored.of([known] * payload.shape[1])),)
        node = Node(operation, operands, payload)
        if operation in ("stored", "product"):
            return self._add(node, payload.shape[0])
        return self._add(node, {"pack": len(operands), "entry": 0}[operation])

    def _add(self, node: Node, length: int = 0, key: Any = None) -> int:
        index = self._shared.get(key := key or node)
        if index is None:
            if len(self.nodes) >= self.limit:
                raise GraphTooLargeError(
                    f"it needs more than MAX_NODES = {self._most:,} graph nodes"
                )
            index = self._shared[key] = len(self.nodes)
            self.nodes.append(node)
            if length:
                self.lengths[index] = length
        return index

    def _simplified(
        self, operation: str, operands: tuple[int, ...], values: list[float | None]
    ) -> int | None:
        first, last = operands[0], operands[-1]
        match operation, *values:
            case ("add", 0, _) | ("mul" | "masked_mul", 1, _):
                return last
            case ("add" | "sub", _, 0) | ("mul" | "masked_mul" | "div" | "pow", _, 1):
                return first
            case ("mul" | "masked_mul", 0, _) | ("mul" | "masked_mul", _, 0):
                return self.zero
            case ("sub", 0, _) | ("mul", -1, _):
                return self.apply("neg", last)
            case ("mul" | "div", _, -1):
                return self.apply("neg", first)
            case ("neg", _) if self.nodes[first].operation == "neg":
                return self.nodes[first].operands[0]
            case ("plus_zero", _) if self.nodes[first].operation == "plus_zero":
                return first
            case ("select", float(condition), _, _):
                return operands[1] if condition != 0 else last
            case ("select", *_) if operands[1] == last:
                return last
            case ("pow", _, 0.5):
                return self.apply("sqrt", first)
            case ("pow", _, 0):
                return self.one
            case ("pow", _, 2):
                return self.apply("mul", first, first)
            case ("pow", _, -1):
                return self.apply("div", self.one, first)
        return None


class Expression(NamedTuple):
    """A traced function. It reads the inputs ("point", i), x then u, and ("parameters", i)."""

    graph: Graph
    outputs: list[int]

    def digest(self) -> str:
        """Equal for expressions with the same nodes in the same order, in any process."""
        nodes = list(map(tuple, self.graph.nodes))
        return hashlib.sha256(repr((nodes, self.outputs)).encode()).hexdigest()[:32]


class Body(Digested):
    """What a loop runs: a graph that reads the inputs ("argument", i), and stored arrays.

    Attributes:
        formals: How many of the first arguments are the routine's own. It captures the rest.
        arity: How many arguments it has in all.
        derived: Other bodies and facts that have been worked out from this one.
    """

    def __init__(self, graph: Graph, outputs: list[int], formals: int, arity: int) -> None:
        self.graph, self.outputs, self.formals, self.arity = graph, outputs, formals, arity
        self.derived: dict[Any, Any] = {}
        self.name = f"body_{Expression(graph, outputs).digest()}_{formals}_{arity}"


class Loop(NamedTuple):
    """`count` rounds of `body`. Each round's outputs become the first arguments of the next.

    Attributes:
        stops: A round changes nothing once the first argument is 0, so the loop may end there.
        back: Makes it a reverse sweep. This body runs for each round, last first, on values that
            it carries and then that round's arguments. The operands are in the same order, and
            the results are what it carries.
    """

    body: Body
    count: int  # type: ignore[assignment]
    stops: bool = False
    back: Body | None = None

    @property
    def is_call(self) -> bool:
        """Whether it runs just once, so that its outputs need not match its arguments."""
        return self.count == 1 and not self.stops
