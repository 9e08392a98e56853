"""The instructions for each of the graph's operations, on any number of lanes."""

from collections.abc import Callable

from fhdp_mpc.compiler import vector_math
from fhdp_mpc.compiler.instructions import Value, Writer, literal
from fhdp_mpc.compiler.machine import LIBRARY_FUNCTIONS
from fhdp_mpc.compiler.sensitivity import Care
from fhdp_mpc.compiler.storage import Stored

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_WITH_ZERO = {"plus_zero": "fadd", "times_zero": "fmul"}
_COMPARISONS = {"less": "olt", "below": "olt", "less_equal": "ole", "equal": "oeq"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "rint": "rint"}
_APPROXIMATIONS: dict[str, Callable[..., Value]] = {
    "sin": vector_math.sin,
    "cos": lambda out, angle: vector_math.sin_and_cos(out, angle)[1],
    "exp": vector_math.exp,
    "expm1": vector_math.expm1,
    "log": vector_math.log,
    "log1p": vector_math.log1p,
    "tanh": vector_math.tanh,
    "erf": vector_math.erf,
    "hypot": vector_math.hypot,
}
_LOSE_THE_SIGN_OF_ZERO = ("sin", "expm1", "log1p")


def calls_library(operation: str, care: Care) -> bool:
    """Whether an operation goes to the C library, lane by lane."""
    is_approximated = operation in _APPROXIMATIONS and care < Care.EXACT
    return operation in LIBRARY_FUNCTIONS and operation != "fmod" and not is_approximated


def compute(out: Writer, operation: str, values: list[Value], care: Care) -> Value:
    first, last = values[0], values[-1]
    if calls_library(operation, care):
        return vector_math.library_call(out, operation, *values)
    if operation in _APPROXIMATIONS:
        result = _APPROXIMATIONS[operation](out, *values)
        if care and operation in _LOSE_THE_SIGN_OF_ZERO:
            return with_signed_zero(out, first, result)
        return result
    if operation in _ARITHMETIC:
        may_fuse = " contract" if care < Care.ARITHMETIC else ""
        return out.binary(_ARITHMETIC[operation] + may_fuse, first, last)
    if operation in _WITH_ZERO:
        return out.binary(_WITH_ZERO[operation], first, 0.0)
    if operation in _COMPARISONS:
        return out.select(out.compare(_COMPARISONS[operation], first, last), 1.0, 0.0)
    if operation in _INTRINSICS:
        return out.intrinsic(_INTRINSICS[operation], first)
    match operation:
        case "roughly" | "held":
            return first
        case "neg":
            return out.assign(f"fneg {first}", first.width)
        case "select":
            return out.select(out.compare("une", first, 0.0), values[1], last)
        case "masked_mul":
            product = out.binary("fmul", first, last)
            return out.select(out.compare("une", first, 0.0), product, 0.0)
        case "min" | "max":
            wins = out.compare("olt" if operation == "min" else "ogt", first, last)
            is_nan = out.compare("uno", first, first)
            return out.select(out.binary("or", wins, is_nan), first, last)
        case "fmod":
            return vector_math.fmod(out, first, last)
        case "expit":
            decay = compute(out, "exp", [compute(out, "neg", values, care)], care)
            return out.binary("fdiv", literal(1.0, first.width), out.binary("fadd", decay, 1.0))
    raise NotImplementedError(f"No code is known for the operation {operation!r}.")


def with_signed_zero(out: Writer, argument: Value, result: Value) -> Value:
    """The `result` of a function that leaves each zero as it is."""
    return out.select(out.compare("oeq", argument, 0.0), argument, result)


def look_up(out: Writer, address: Value, table: Stored, index: Value) -> Value:
    """The entry in each lane. No index, not even NaN, reads outside the table."""
    width, last = index.width, float(table.shape[0] - 1)
    index = out.select(out.compare("ogt", index, 0.0), index, 0.0)
    index = out.select(out.compare("olt", index, last), index, last)
    whole = out.assign(f"fptosi {index} to <{width} x i32>", width, "i32")
    places = out.binary("mul", whole, table.strides[0])
    entries = []
    for lane in range(width):
        entry = out.assign(f"getelementptr double, {address}, {out.lane(places, lane)}", 1, "ptr")
        entries.append(out.assign(f"load double, {entry}", 1))
    return out.pack(entries)
