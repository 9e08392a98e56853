"""Routes a call of NumPy or SciPy: to a rule where it has symbols, or else to the library."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fhdp_mpc.compiler.tracing import numpy_rules, products
from fhdp_mpc.compiler.tracing.arrays import (
    SymbolicArray,
    as_array,
    decided,
    elementwise,
    entries,
    kind_in,
    lowered,
    mapped,
    unboxed,
    varies,
)
from fhdp_mpc.compiler.tracing.symbols import Symbol, compute, kinds_of, select
from fhdp_mpc.compiler.tracing.tape import refuse, sparsely


def call_function(function: Any, /, *arguments: Any, **options: Any) -> Any:
    if function in numpy_rules.ALIASING:
        return _by_rule(function, numpy_rules.ALIASING[function], arguments, options)
    if options.get("out") is not None:
        out = options.pop("out")
        return _stored(call_function(function, *arguments, **options), out)
    if function in numpy_rules.REARRANGING:
        return _on_objects(function, *arguments, **options)
    if not varies([arguments, *options.values()]):
        return _on_known_numbers(function, *arguments, **options)
    if function in numpy_rules.RULES:
        return _by_rule(function, numpy_rules.RULES[function], arguments, options)
    if function in numpy_rules.BY_METHODS:
        lifted = [as_array(each) if varies(each) else each for each in arguments]
        return np.empty(0).__array_function__(function, [np.ndarray], tuple(lifted), options)
    if function in numpy_rules.PRODUCTS:
        return _product(function, *arguments, **options)
    if function is np.cross and list(map(np.ndim, arguments)) == [1, 1]:
        # As rows: before NumPy 2.3, its scratch space for one vector may not hold objects.
        return _on_objects(function, *(as_array(each)[np.newaxis] for each in arguments))[0]
    if function in numpy_rules.ARITHMETIC:
        return _on_objects(function, *arguments, **options)
    reason = f"it gives a varying number to {function.__name__}, which cannot be traced"
    known = {name: decided(value, reason) for name, value in options.items()}
    return _on_known_numbers(function, *decided(arguments, reason), **known)


def call_ufunc(ufunc: np.ufunc, method: str, /, *inputs: Any, **options: Any) -> Any:
    out = options.pop("out", None)
    if method == "__call__" and len(inputs) > ufunc.nin:
        inputs, out = inputs[: ufunc.nin], inputs[ufunc.nin]
    if out is not None:
        (out,) = out if isinstance(out, tuple) else (out,)
        where = options.pop("where", True) if method == "__call__" else True
        result = call_ufunc(ufunc, method, *inputs, **options)
        return _stored(result if where is True else elementwise(select, where, result, out), out)
    if method == "at":
        refuse(f"it calls {ufunc.__name__}.at; use a loop")
    if not varies([inputs, *options.values()]):
        return _on_known_numbers(getattr(ufunc, method), *inputs, **options)
    if ufunc is np.matmul:
        return _product(ufunc, *inputs, **options)
    if method in ("reduce", "accumulate") and options.get("where", True) is True:
        return _folded(ufunc, method, *inputs, **options)
    if method == "outer":
        first, second = map(as_array, inputs)
        inputs = first.reshape(first.shape + (1,) * second.ndim), second
    if options or method not in ("__call__", "outer") or ufunc.signature or ufunc.nout > 1:
        refuse(f"it calls {ufunc.__name__} with an unusual option; use its plain form")
    return unboxed(elementwise(partial(compute, ufunc.__name__, ufunc), *inputs))


def _by_rule(function: Any, rule: Callable[..., Any], arguments: Any, options: Any) -> Any:
    try:
        return rule(*arguments, **options)
    except TypeError as error:
        if "argument" in str(error):
            refuse(f"it calls {function.__name__} with an unusual option; use its plain form")
        raise


def _folded(
    ufunc: np.ufunc, method: str, array: Any, axis: Any = 0, dtype: Any = None, **options: Any
) -> Any:
    array = as_array(array, dtype)
    first = entries(array).flat[:1]
    if ufunc in (np.logical_and, np.logical_or):
        array = as_array(array, bool)
    elif ufunc in (np.add, np.multiply) and any(np.bool_ in kinds_of(each) for each in first):
        array = as_array(array * 1)  # truths count as whole numbers
    if ufunc is np.add and method == "reduce" and kind_in(array) is np.float64 and array.size:
        options.pop("where", None)
        return _sum(array, axis, **options)
    pairwise = np.frompyfunc(partial(compute, ufunc.__name__, ufunc), 2, 1, identity=ufunc.identity)
    return unboxed(as_array(getattr(pairwise, method)(entries(array), axis, **options)))


def _sum(array: Any, axis: Any, *, keepdims: bool = False, initial: Any = 0) -> Any:
    """`np.sum` in NumPy's order: pairwise along the axis that runs through memory."""
    numbers = entries(array)
    shape = np.zeros(array.shape).sum(axis, keepdims=keepdims).shape
    if math.prod(shape) == 1:
        total = _pairwise_sum(numbers.ravel("K"))
    elif isinstance(axis, int) and abs(numbers.strides[axis]) == min(map(abs, numbers.strides)):
        total = _pairwise_sum(np.moveaxis(numbers, axis, 0))
    else:
        total = numbers.sum(axis)
    return unboxed(as_array(total).reshape(shape) + initial)


def _pairwise_sum(terms: np.ndarray) -> Any:
    count = len(terms)
    if count < 8:
        return terms.sum(0)
    if count > 128:
        half = count // 16 * 8
        return _pairwise_sum(terms[:half]) + _pairwise_sum(terms[half:])
    whole = count // 8 * 8
    sums = terms[:whole].reshape(-1, 8, *terms.shape[1:]).sum(0)
    while len(sums) > 1:
        sums = sums[::2] + sums[1::2]
    return np.concatenate([sums, terms[whole:]]).sum(0)


def _product(function: Any, /, *arguments: Any, **options: Any) -> Any:
    if function in (np.matmul, np.dot) and not options and len(arguments) == 2:
        result = products.matmul(*arguments)
        if result is not None:
            return result
    if function is np.einsum and len(arguments) == 2:  # it multiplies nothing, and may give a view
        return _on_objects(function, *arguments, **options)
    with sparsely():
        result = _on_objects(function, *arguments, **options)
    is_sum = function is not np.kron and kind_in(as_array(result)) is np.float64
    return result + 0 if is_sum else result  # a sum starts from +0


def _stored(result: Any, out: Any) -> Any:
    if out.dtype != np.float64 and not np.can_cast(as_array(result).dtype, out.dtype, "same_kind"):
        refuse(f"it stores fractions in an array of {out.dtype}; use float64")
    out[...] = result
    return out


def _on_known_numbers(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    def lifted(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        if type(value) is not np.ndarray or not value.flags.writeable:
            refuse(f"it takes a view or a special array from {function.__name__}")
        return as_array(value)

    known = {name: mapped(lowered, value) for name, value in options.items()}
    return mapped(lifted, function(*mapped(lowered, arguments), **known))


def _on_objects(function: Any, /, *arguments: Any, dtype: Any = None, **options: Any) -> Any:
    """Run NumPy's own code on object arrays. A result that is a view stays one."""
    sources: list[np.ndarray] = []

    def plain(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        sources.append(entries(value))
        return sources[-1]

    def wrapped(value: Any) -> Any:
        if type(value) is Symbol:
            return as_array(value, dtype)[()]
        if not isinstance(value, np.ndarray):
            return value
        if dtype is None and any(np.may_share_memory(value, source) for source in sources):
            return value.view(SymbolicArray) if value.dtype == object else value
        return as_array(value, dtype)

    if arguments and type(arguments[0]) is Symbol:  # as a Python number, it has no methods
        arguments = as_array(arguments[0]), *arguments[1:]
    named = {name: mapped(plain, value) for name, value in options.items()}
    return mapped(wrapped, function(*mapped(plain, arguments), **named))
