"""Work that is done many times, as calls and loops in a graph instead of copies of its nodes."""

from collections.abc import Callable, Sequence

from fhdp_mpc.compiler.graph import Body, Graph, Loop

# Up to these many nodes in all, copies compile about as quickly, and run faster.
MOST_UNROLLED = 2_000


def formals(graph: Graph, count: int) -> list[int]:
    """New nodes that stand for a routine's arguments."""
    return [graph.input("formal", len(graph.nodes)) for _ in range(count)]


class Routine:
    """`outputs` as a function of `arguments`, which are `formals`. It may read any other node."""

    def __init__(self, graph: Graph, arguments: Sequence[int], outputs: Sequence[int]) -> None:
        self.graph, self.arguments, self.outputs = graph, list(arguments), list(outputs)
        inside = set(arguments)
        self.inner = []  # what depends on the arguments
        for node in graph.ancestors(outputs, first=min(arguments, default=len(graph.nodes))):
            if not inside.isdisjoint(graph.nodes[node].operands):
                inside.add(node)
                self.inner.append(node)
        self._outline: tuple[Body, list[int]] | None = None

    @classmethod
    def of(cls, graph: Graph, size: int, write: Callable[[list[int]], Sequence[int]]) -> "Routine":
        arguments = formals(graph, size)
        return cls(graph, arguments, write(arguments))

    def __call__(self, values: Sequence[int], *, uses: int) -> list[int]:
        """The outputs at `values`. `uses` is how many such places the caller will write."""
        if uses == 1 or len(self.inner) * uses <= MOST_UNROLLED:
            return self._inlined(values)
        body, captured = self._outlined()
        return self.graph.results(Loop(body, 1), [*values, *captured])

    def repeated(self, values: Sequence[int], count: int) -> list[int]:
        """Apply it `count` times, each time to its own outputs."""
        if count > 1 and len(self.inner) * count > MOST_UNROLLED:
            body, captured = self._outlined()
            return self.graph.results(Loop(body, count), [*values, *captured])
        for _ in range(count):
            values = self._inlined(values)
        return list(values)

    def while_running(self, values: Sequence[int], most: int) -> list[int]:
        """As `repeated`, but only while the first value, which is 0 or 1, is 1."""
        graph, running = self.graph, self.arguments[0]
        pairs = zip(self.outputs, self.arguments, strict=True)
        kept = [graph.apply("select", running, new, old) for new, old in pairs]
        body, captured = Routine(graph, self.arguments, kept)._outlined()
        return graph.results(Loop(body, most, stops=True), [*values, *captured])

    def _inlined(self, values: Sequence[int]) -> list[int]:
        graph, copies = self.graph, dict(zip(self.arguments, values, strict=True))
        for node in self.inner:
            operation, operands, payload = graph.nodes[node]
            copies[node] = graph.apply(
                operation, *map(copies.get, operands, operands), payload=payload
            )
        return [copies.get(each, each) for each in self.outputs]

    def _outlined(self) -> tuple[Body, list[int]]:
        """Its own graph, and the nodes from outside that follow its arguments."""
        if self._outline is not None:
            return self._outline
        source, graph, captured = self.graph, Graph(), list[int]()
        copies = {node: graph.input("argument", i) for i, node in enumerate(self.arguments)}

        def copy(node: int) -> int:
            operation, operands, payload = source.nodes[node]
            return graph.apply(operation, *map(find, operands), payload=payload)

        def find(node: int) -> int:
            if node not in copies:
                if (value := source.value(node)) is not None:
                    copies[node] = graph.constant(value)
                elif node in source.lengths:  # arguments are scalars
                    copies[node] = copy(node)
                else:
                    copies[node] = graph.input("argument", len(self.arguments) + len(captured))
                    captured.append(node)
            return copies[node]

        for node in self.inner:
            copies[node] = copy(node)
        outputs, count = [find(each) for each in self.outputs], len(self.arguments)
        self._outline = Body(graph, outputs, count, count + len(captured)), captured
        return self._outline
