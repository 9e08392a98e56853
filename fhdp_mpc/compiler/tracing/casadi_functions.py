"""A stand-in for a CasADi `Function`, which replays its instructions on symbols."""

import math
import operator
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fhdp_mpc.compiler.tracing.arrays import ArrayHolder, as_array, entries
from fhdp_mpc.compiler.tracing.symbols import below, cast, chosen, compute, node_of, select
from fhdp_mpc.compiler.tracing.tape import refuse

_UFUNCS = """sin cos tan sinh cosh tanh exp log sqrt floor ceil fabs sign fmod copysign log1p expm1
hypot asin acos atan asinh acosh atanh atan2 pow"""
_OPERATORS = "add sub mul neg lt le eq ne"


def _extreme(beats: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    """C's `fmin` or `fmax`, in which NaN never wins."""
    return select(below(-1, abs(a)), chosen(node_of(beats(b, a)), b, a), b)


def _special(name: str, *operands: Any) -> Any:
    return compute(name.replace("remainder", "ieee_remainder"), getattr(math, name), *operands)


_RULES: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _UFUNCS.split()},
    **{name: getattr(operator, name) for name in _OPERATORS.split()},
    **{name: partial(_special, name) for name in ("erf", "remainder")},
    "assign": operator.pos,
    "div": operator.truediv,
    "constpow": np.power,
    "sq": np.square,
    "twice": lambda a: 2 * a,
    "inv": lambda a: 1 / a,
    "not": np.logical_not,
    "and": np.logical_and,
    "or": np.logical_or,
    "if_else_zero": lambda condition, value: select(condition, value, 0.0),
    "fmin": partial(_extreme, below),
    "fmax": partial(_extreme, lambda new, old: below(old, new)),
}


def _matrix(value: Any) -> Any:
    """To CasADi, a vector is a column."""
    array = as_array(value, float)
    return array if array.ndim == 2 else array.reshape(-1, 1)


def _operators(function: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
    def method(one: Any, other: Any) -> "Matrix":
        return Matrix(function(_matrix(one), _matrix(other)))

    return method, lambda one, other: method(other, one)


class Matrix(ArrayHolder):
    """A `DM`."""

    __array_ufunc__ = None  # so that arrays leave their operators to it

    def __init__(self, value: Any) -> None:
        self.array = _matrix(value)
        self.shape = self.array.shape

    __add__, __radd__ = _operators(operator.add)
    __sub__, __rsub__ = _operators(operator.sub)
    __mul__, __rmul__ = _operators(operator.mul)
    __truediv__, __rtruediv__ = _operators(operator.truediv)
    __pow__, __rpow__ = _operators(operator.pow)
    __matmul__, __rmatmul__ = _operators(operator.matmul)

    def __neg__(self) -> "Matrix":
        return Matrix(-self.array)

    def __getitem__(self, index: Any) -> "Matrix":
        if not isinstance(index, tuple):
            picked = self.array.ravel("F")[index]
            return Matrix(as_array(picked).reshape(1, -1) if self.shape[0] == 1 else picked)
        rows, columns = (np.atleast_1d(np.arange(n)[i]) for n, i in zip(self.shape, index))  # noqa: B905
        return Matrix(self.array[np.ix_(rows, columns)])

    def full(self) -> Any:
        return self.array.copy()

    toarray = full

    def elements(self) -> Any:
        return self.array.ravel("F").tolist()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return Matrix(self.array.T) if name == "T" else refuse(f"it uses .{name} of a DM")

    def __bool__(self) -> bool:
        return bool(self.array)

    def __iter__(self) -> Any:
        refuse("it loops over a DM; call .full() first")

    def __eq__(self, other: Any) -> Any:
        refuse("it compares a DM; call .full() first")


class Function:
    def __init__(self, original: Any) -> None:
        self._original = original

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        function, casadi = self._original, sys.modules["casadi"]
        is_named = bool(named)
        if is_named:
            names = function.name_in()
            arguments = tuple(named.pop(n, function.default_in(i)) for i, n in enumerate(names))
        if named or len(arguments) != function.n_in():
            refuse(f"it calls {function.name()} with other arguments than {function.name_in()}")
        inputs = [self._nonzeros(*each) for each in enumerate(arguments)]
        try:
            flat = function.expand() if not function.is_a("SXFunction") else function
        except RuntimeError:
            refuse(f"it calls {function.name()}, which CasADi cannot expand to SX")
        results = []
        for index, values in enumerate(_replayed(casadi, flat, inputs)):
            dense = as_array(np.zeros(flat.size_out(index)))
            dense[tuple(map(list, flat.sparsity_out(index).get_triplet()))] = values
            results.append(Matrix(dense))
        if is_named:
            return dict(zip(function.name_out(), results, strict=True))
        return results[0] if len(results) == 1 else tuple(results)

    def _nonzeros(self, index: int, value: Any) -> list[Any]:
        function, array = self._original, _matrix(value)
        shape = function.size_in(index)
        if array.size == 1 or (1 in shape and array.shape == shape[::-1]):
            array = np.broadcast_to(array.T, shape)
        if array.shape != shape:
            refuse(f"it gives {function.name()} shape {array.shape} for {shape}")
        places = zip(*function.sparsity_in(index).get_triplet(), strict=True)
        return [entries(array)[place] for place in places]

    def __getattr__(self, name: str) -> Any:
        if not name.startswith(("n_in", "n_out", "name", "size", "numel", "nnz")):
            refuse(f"it uses .{name} of a CasADi Function; do that outside the model")
        return getattr(self._original, name)


def _replayed(casadi: Any, function: Any, inputs: list[list[Any]]) -> list[list[Any]]:
    """The nonzeros of each output."""
    names = {getattr(casadi, each): each[3:].lower() for each in dir(casadi) if each[:3] == "OP_"}
    outputs: list[list[Any]] = [[0.0] * function.nnz_out(i) for i in range(function.n_out())]
    work: dict[int, Any] = {}
    for step in range(function.n_instructions()):
        name = names[function.instruction_id(step)]
        given, made = function.instruction_input(step), function.instruction_output(step)
        if name == "output":
            outputs[made[0]][made[1]] = work[given[0]]
        elif name == "input":
            work[made[0]] = inputs[given[0]][given[1]]
        elif name == "const":
            work[made[0]] = np.float64(function.instruction_constant(step))
        elif name in _RULES:
            work[made[0]] = cast(_RULES[name](*map(work.get, given)), np.float64)
        else:
            refuse(f"it calls {function.name()}, which has CasADi's operation {name}")
    return outputs


def standin_for(value: Any, copy: Callable[[Any], Any]) -> Any:
    """None for what is not CasADi's, or has no stand-in."""
    casadi = sys.modules.get("casadi")
    if casadi is None:
        return None
    if value is casadi.vertcat:
        return lambda *parts: Matrix(np.vstack([_matrix(each) for each in parts]))
    if type(value) is casadi.DM:
        return Matrix(value.full())
    return Function(value) if type(value) is casadi.Function else None
