"""The instructions that run a `Loop`, round by round.

A body is a function of three addresses: the parameters, its arguments and its outputs. Each
argument and output takes up one value of all lanes.
"""

from collections.abc import Callable

from fhdp_mpc.compiler.graph import Body, Loop
from fhdp_mpc.compiler.instructions import Value, Writer, literal

# A reverse sweep needs each round's start. It keeps this many, and computes the rest again.
_CHECKPOINTS = 32


class Rounds:
    """`function_of(body)` writes a body's function, and gives its name."""

    def __init__(self, loop: Loop, width: int, function_of: Callable[[Body], str]) -> None:
        self._loop, self._width, self._function_of = loop, width, function_of
        self._carried = len(loop.body.outputs)

    def run(self, out: Writer, parameters: Value, arguments: Value, outputs: Value) -> Value:
        """Returns the address of the results. It may change the arguments."""
        loop, addresses = self._loop, (parameters, arguments, outputs)
        if loop.is_call:
            self._call(out, loop.body, *addresses)
            return outputs
        count, stride = literal(loop.count, 1, "i64"), 1
        while stride * _CHECKPOINTS < loop.count:
            stride *= _CHECKPOINTS
        if loop.back is None:
            self._forward(out, *addresses, count)
        else:
            self._sweep(out, stride, *addresses, count)
        return arguments

    def _call(self, out: Writer, body: Body, *addresses: Value) -> None:
        out.lines.append(f"call void @{self._function_of(body)}({', '.join(map(str, addresses))})")

    def _forward(self, out: Writer, *values: Value) -> None:
        def write(out: Writer, parameters: Value, given: Value, new: Value, count: Value) -> None:
            def advance(_: Value) -> None:
                self._call(out, self._loop.body, parameters, given, new)
                self._copy(out, new, given, self._carried)

            out.count_while(lambda done: self._goes_on(out, given, done, count), advance)

        name = f"{self._function_of(self._loop.body)}_{'while' if self._loop.stops else 'for'}"
        out.call_routine(name, write, *values)

    def _sweep(self, out: Writer, stride: int, *values: Value) -> None:
        """Forward, keeping the start of every `stride` rounds; then back through those."""
        back, room = self._loop.back, self._carried * self._width
        assert back is not None

        def write(out: Writer, parameters: Value, given: Value, new: Value, count: Value) -> None:
            out.lines.append(f"%trail = alloca [{_CHECKPOINTS * room} x double], align 64")
            own = out.offset(given, len(back.outputs) * self._width)

            def checkpoint(part: Value) -> Value:
                return out.offset(Value("%trail", 1, "ptr"), out.binary("mul", part, room))

            def length(part: Value) -> Value:
                left = out.binary("sub", count, out.binary("mul", part, stride))
                is_short = out.compare("slt", left, stride)
                return out.assign(f"select {is_short}, {left}, i64 {stride}", 1, "i64")

            def advance(part: Value) -> None:
                self._copy(out, own, checkpoint(part), self._carried)
                self._forward(out, parameters, own, new, length(part))

            def retreat(done: Value) -> None:
                part = out.binary("sub", out.binary("sub", parts, done), 1)
                self._copy(out, checkpoint(part), own, self._carried)
                if stride > 1:
                    self._sweep(out, stride // _CHECKPOINTS, parameters, given, new, length(part))
                else:
                    self._call(out, back, parameters, given, new)
                    self._copy(out, new, given, len(back.outputs))

            parts = out.count_while(
                lambda part: self._goes_on(out, own, out.binary("mul", part, stride), count),
                advance,
            )
            out.count_while(lambda done: out.compare("slt", done, parts), retreat)

        names = map(self._function_of, (self._loop.body, back))
        out.call_routine("_".join([*names, str(self._loop.stops), str(stride)]), write, *values)

    def _goes_on(self, out: Writer, arguments: Value, done: Value, count: Value) -> Value:
        has_more = out.compare("slt", done, count)
        if not self._loop.stops:
            return has_more
        is_running = out.any(out.compare("une", out.load(arguments, self._width), 0.0))
        return out.binary("and", has_more, is_running)

    def _copy(self, out: Writer, source: Value, target: Value, count: int) -> None:
        def move(index: Value, _: list[Value]) -> list[Value]:
            at = out.binary("mul", index, self._width)
            out.store(out.load(out.offset(source, at), self._width), out.offset(target, at))
            return []

        out.repeat(count, move)
