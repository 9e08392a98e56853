"""Walks the syntax tree of each function of the core, and writes its LLVM text."""

import ast
import builtins
import contextlib
import dataclasses
import functools
import inspect
import linecache
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from fhdp_mpc.solver import records
from fhdp_mpc.solver.core.readers import words_in
from fhdp_mpc.solver.core.translation import operators
from fhdp_mpc.solver.core.translation.values import (
    Block,
    Type,
    Value,
    Writer,
    common,
    constant,
    layout,
    packed,
    returned_as,
    type_of,
)

Function = Callable[..., Any]

_ZERO = ast.Constant(0)


def symbol_of(function: Function) -> str:
    return f"{function.__module__}.{function.__name__}"


@functools.cache
def signature_of(function: Function) -> tuple[dict[str, Type], Type]:
    declared = inspect.signature(function)
    arguments = {name: type_of(each.annotation) for name, each in declared.parameters.items()}
    return arguments, type_of(declared.return_annotation)


@functools.cache
def _definitions(path: str) -> dict[str, ast.FunctionDef]:
    tree = ast.parse("".join(linecache.getlines(path)))
    return {node.name: node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}


def _axes(node: ast.Subscript) -> list[ast.expr]:
    return node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]


def module_text(functions: Iterable[Function]) -> str:
    """Those functions, and all that they call."""
    known, declarations, texts = list(functions), dict[str, str](), []
    for function in known:  # it grows
        translator = _Translator(function, known, {}, Writer(declarations))
        text = translator.text()
        while translator.has_widened:  # a variable has the widest type that it is ever given
            translator = _Translator(function, known, translator.types, Writer(declarations))
            text = translator.text()
        texts.append(text)
    return "\n".join([*texts, *declarations.values()])


class _Translator(ast.NodeVisitor):
    """Visiting an expression gives its value. Variables live on the stack, till LLVM lifts them."""

    def __init__(
        self, function: Function, known: list[Function], types: dict[str, Type], out: Writer
    ) -> None:
        self.function, self.known, self.types, self.out = function, known, types, out
        self.slots: dict[tuple[str, Type], list[str]] = {}
        self.loops: list[tuple[Block, Block]] = []  # where `continue` and `break` go
        self.offsets: list[Value] = []  # along each slice, while one is assigned to
        self.line, self.has_widened = 0, False

    def text(self) -> str:
        code, (arguments, result) = self.function.__code__, signature_of(self.function)
        kinds = tuple(arguments.values())
        given = Value(kinds, tuple(f"%a{i}" for i in range(len(layout(kinds)))))
        try:
            for name, value in zip(arguments, given.members(), strict=True):
                self.set(name, value)
            self.run(_definitions(code.co_filename)[code.co_name].body)
        except (TypeError, ValueError, LookupError, AttributeError) as error:
            source = linecache.getline(code.co_filename, self.line)
            place = code.co_filename, self.line, None, source
            raise SyntaxError(f"The core cannot compile this: {error}", place) from error
        self.out.do("unreachable" if result else "ret void")
        header = f"define {returned_as(result)} @{symbol_of(self.function)}({given}) nounwind"
        return f"{header} {{\n{self.out.text()}\n}}"

    def generic_visit(self, node: ast.AST) -> None:
        raise TypeError(f"Its language has no {type(node).__name__}.")

    # Variables, fields and entries.

    def slots_of(self, name: str) -> Iterable[tuple[str, str]]:
        key = name, self.types[name]
        if key not in self.slots:
            self.slots[key] = [self.out.room(each, is_zeroed=True) for each in layout(key[1])]
        return zip(layout(key[1]), self.slots[key], strict=True)

    def set(self, name: str, value: Value) -> None:
        if name != "_":
            former = self.types.get(name, value.type)
            self.types[name] = common(former, value.type)
            self.has_widened |= self.types[name] != former
            words = self.out.convert(value, self.types[name]).words
            for (kind, slot), word in zip(self.slots_of(name), words, strict=True):
                self.out.do(f"store {kind} {word}, ptr {slot}")

    def outer(self, node: ast.expr) -> Any:
        """What a global name or its attribute stands for. None for any other expression."""
        if isinstance(node, ast.Attribute):
            owner = self.outer(node.value)
            return None if owner is None else getattr(owner, node.attr)
        if isinstance(node, ast.Name) and node.id not in self.types:
            scope = self.function.__globals__
            return scope[node.id] if node.id in scope else getattr(builtins, node.id)
        return None

    def field(self, record: Value, name: str) -> tuple[Type, str]:
        if words_in(record.type, name):
            raise TypeError(f"It takes {record.type.__name__}.{name} to be constant.")
        offset = records.offset_of(record.type, name)
        address = self.out.word(f"getelementptr i8, {record}, i64 {offset}")
        return type_of(records.field_types(record.type)[name]), address

    def place(self, node: ast.Attribute | ast.Subscript) -> tuple[Type, str]:
        """The type and the address of what can be assigned to."""
        owner = self.visit(node.value)
        if isinstance(node, ast.Attribute):
            return self.field(owner, node.attr)
        address, strides = self.out.locate(owner, self.indices(node))
        if strides:
            raise TypeError("Assign to one entry at a time.")
        return owner.type.element, address

    def indices(self, node: ast.Subscript) -> list[Value]:
        """A slice stands for its present entry. Slices are matched from the last, as in NumPy."""
        offsets, indices = list(self.offsets), list[Value]()
        for part in reversed(_axes(node)):
            if not isinstance(part, ast.Slice):
                indices.insert(0, self.visit(part))
                continue
            start, step = self.values([part.lower or _ZERO, part.step or ast.Constant(1)])
            offset = self.out.binary("mul", offsets.pop(), step)
            indices.insert(0, self.out.binary("add", offset, start))
        return indices

    def assign(self, target: ast.expr, value: Value) -> None:
        if isinstance(target, ast.Name):
            self.set(target.id, value)
        elif isinstance(target, ast.Attribute | ast.Subscript):
            self.out.store(value, *self.place(target))
        elif isinstance(target, ast.Tuple):
            for part, member in zip(target.elts, value.members(), strict=True):
                self.assign(part, member)
        else:
            self.generic_visit(target)

    # Expressions.

    def visit_Constant(self, node: ast.Constant) -> Value:
        return constant(node.value)

    def visit_Name(self, node: ast.Name) -> Value:
        if (found := self.outer(node)) is not None:
            return constant(found)
        words = (self.out.word(f"load {kind}, ptr {slot}") for kind, slot in self.slots_of(node.id))
        return Value(self.types[node.id], tuple(words))

    def visit_Attribute(self, node: ast.Attribute) -> Value:
        if (found := self.outer(node)) is not None:
            return constant(found)
        record = self.visit(node.value)
        if not (words := words_in(record.type, node.attr)):
            return self.out.load(*self.field(record, node.attr))
        read = [self.out.call(w.symbol, w.record if w.is_address else int, record) for w in words]
        return Value(type_of(records.field_types(record.type)[node.attr]), packed(read).words)

    def visit_Subscript(self, node: ast.Subscript) -> Value:
        owner, indices = self.visit(node.value), self.indices(node)
        if isinstance(owner.type, tuple):
            return owner.members()[int(indices[0].words[0])]
        address, strides = self.out.locate(owner, indices)
        if strides:
            return Value(
                dataclasses.replace(owner.type, axes=len(strides)), (address, *strides[:-1])
            )
        return self.out.load(owner.type.element, address)

    def visit_Tuple(self, node: ast.Tuple) -> Value:
        return packed(self.values(node.elts))

    def values(self, nodes: list[ast.expr]) -> list[Value]:
        parts = (
            self.visit(node.value).members()
            if isinstance(node, ast.Starred)
            else [self.visit(node)]
            for node in nodes
        )
        return [value for part in parts for value in part]

    def visit_BinOp(self, node: ast.BinOp) -> Value:
        return operators.binary(self.out, type(node.op), *self.values([node.left, node.right]))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Value:
        value = self.visit(node.operand)
        if isinstance(node.op, ast.Not):
            return self.out.binary("xor", self.out.convert(value, bool), constant(True))
        if isinstance(node.op, ast.USub):
            return operators.negative(self.out, value)
        raise TypeError(f"Its language has no {type(node.op).__name__}.")

    def short_circuit(self, values: Iterable[Value], count: int, stops_if: bool) -> Value:
        """The first of them whose truth is `stops_if`, or else the last."""
        out, arms = self.out, []
        for number, value in enumerate(values, 1):
            stop = out.block
            if number < count:
                yes, no = out.branch(value)
                stop, out.block = (yes, no) if stops_if else (no, yes)
            arms.append((value, stop))
        return out.merge(arms) if count > 1 else value

    def visit_BoolOp(self, node: ast.BoolOp) -> Value:
        values = map(self.visit, node.values)
        return self.short_circuit(values, len(node.values), isinstance(node.op, ast.Or))

    def visit_Compare(self, node: ast.Compare) -> Value:
        def tests(left: Value) -> Iterable[Value]:
            for operator, right in zip(node.ops, map(self.visit, node.comparators), strict=True):
                yield self.out.compare(operators.RELATIONS[type(operator)], left, right)
                left = right

        return self.short_circuit(tests(self.visit(node.left)), len(node.ops), stops_if=False)

    def visit_IfExp(self, node: ast.IfExp) -> Value:
        out, arms = self.out, []
        blocks = out.branch(self.visit(node.test))
        for out.block, arm in zip(blocks, (node.body, node.orelse), strict=True):
            arms.append((self.visit(arm), out.block))
        return out.merge(arms)

    def visit_Call(self, node: ast.Call) -> Value:
        callee, last = self.outer(node.func), node.args[-1]
        if node.keywords:
            raise TypeError("Give arguments by position.")
        if isinstance(terms := getattr(last, "value", last), ast.GeneratorExp):
            return self.fold(callee, self.values(node.args[:-1]), terms)
        values = self.values(node.args)
        if callee in operators.BUILTINS:
            return operators.BUILTINS[callee](self.out, *values)
        if not inspect.isfunction(callee):
            raise TypeError(f"{ast.unparse(node.func)} is neither in Python nor an intrinsic.")
        if callee not in self.known:
            self.known.append(callee)
        arguments, result = signature_of(callee)
        given = self.out.convert(packed(values), tuple(arguments.values()))
        return self.out.call(symbol_of(callee), result, given, is_declared=False)

    def fold(self, callee: Any, given: list[Value], terms: ast.GeneratorExp) -> Value:
        """`sum`, `any` or `all` of the terms, or `max` or `min` of a number and `*terms`."""
        out, total = self.out, ast.Name(f"{terms.lineno}.{terms.col_offset}")
        (clause,), own = terms.generators, ast.unparse(terms.generators[0].target)
        if clause.ifs:
            raise TypeError("Write the condition in the term.")
        shadowed = self.visit(clause.target) if own in self.types else constant(0)
        self.assign(total, given[0] if given else constant({sum: 0, any: False, all: True}[callee]))
        with self.counting(clause.iter) as index:
            self.set(own, index)
            held, term = self.values([total, terms.elt])
            if callee in (any, all):
                self.assign(total, out.convert(term, bool))
                out.block, undecided = out.branch(term)[:: 1 if callee is any else -1]
                out.jump(self.loops[-1][1])
                out.block = undecided
            elif callee is sum:
                self.assign(total, operators.binary(out, ast.Add, held, term))
            else:
                self.assign(total, operators.BUILTINS[callee](out, held, term))
        self.set(own, shadowed)
        return self.visit(total)

    # Statements.

    def run(self, body: Iterable[ast.stmt]) -> None:
        for statement in body:
            self.line = statement.lineno
            self.visit(statement)

    def visit_Expr(self, node: ast.Expr) -> None:
        if not isinstance(node.value, ast.Constant):  # a docstring
            self.visit(node.value)

    def visit_Assign(self, node: ast.Assign) -> None:
        with self.entries(node.targets[0]):
            value = self.visit(node.value)
            for target in node.targets:
                self.assign(target, value)

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        out, target, operator = self.out, node.target, type(node.op)
        if isinstance(target, ast.Name):
            self.set(target.id, operators.binary(out, operator, *self.values([target, node.value])))
            return
        with self.entries(target):
            place = self.place(target)
            former = out.load(*place)
            out.store(operators.binary(out, operator, former, self.visit(node.value)), *place)

    @contextlib.contextmanager
    def entries(self, target: ast.expr) -> Iterator[None]:
        """Loops over the target's slices, if it has any."""
        with contextlib.ExitStack() as loops:
            for part in _axes(target) if isinstance(target, ast.Subscript) else ():
                if isinstance(part, ast.Slice):
                    if part.step or not part.upper:
                        raise TypeError("A slice that is assigned to has an end, and no step.")
                    count = ast.BinOp(part.upper, ast.Sub(), part.lower or _ZERO)
                    offsets = self.counting(ast.Call(ast.Name("range"), [count], []))
                    self.offsets.append(loops.enter_context(offsets))
            yield
        self.offsets = []

    def visit_Return(self, node: ast.Return) -> None:
        value = self.visit(node.value) if node.value else packed([])
        self.out.leave(self.out.convert(value, signature_of(self.function)[1]))
        self.out.block = self.out.new_block()

    def visit_If(self, node: ast.If) -> None:
        out = self.out
        blocks, end = out.branch(self.visit(node.test)), out.new_block()
        for out.block, body in zip(blocks, (node.body, node.orelse), strict=True):
            self.run(body)
            out.jump(end)
        out.block = end

    @contextlib.contextmanager
    def loop(self, test: Callable[[], Value], orelse: Iterable[ast.stmt] = ()) -> Iterator[None]:
        """What is written within it is repeated while the test holds."""
        out = self.out
        head, end = out.new_block(), out.new_block()
        out.jump(head)
        out.block = head
        out.block, exhausted = out.branch(test())
        self.loops.append((head, end))
        yield
        out.jump(self.loops.pop()[0])
        out.block = exhausted
        self.run(orelse)
        out.jump(end)
        out.block = end

    @contextlib.contextmanager
    def counting(self, node: ast.expr, orelse: Iterable[ast.stmt] = ()) -> Iterator[Value]:
        """A `loop` over a range, with its index."""
        if not isinstance(node, ast.Call) or self.outer(node.func) is not range:
            raise TypeError("A loop runs over a range.")
        out, step = self.out, ast.literal_eval(node.args[2]) if len(node.args) > 2 else 1
        start, stop = out.alike(*[constant(0), *self.values(node.args[:2])][-2:])
        counter, relation = out.room("i64"), "lt" if step > 0 else "gt"
        out.store(start, int, counter)
        with self.loop(lambda: out.compare(relation, out.load(int, counter), stop), orelse):
            index = out.load(int, counter)
            out.store(out.binary("add nsw", index, constant(step)), int, counter)
            yield index

    def visit_While(self, node: ast.While) -> None:
        with self.loop(lambda: self.visit(node.test), node.orelse):
            self.run(node.body)

    def visit_For(self, node: ast.For) -> None:
        with self.counting(node.iter, node.orelse) as index:
            self.assign(node.target, index)
            self.run(node.body)

    def visit_Continue(self, node: ast.Continue | ast.Break) -> None:
        self.out.jump(self.loops[-1][isinstance(node, ast.Break)])
        self.out.block = self.out.new_block()

    visit_Break = visit_Continue
