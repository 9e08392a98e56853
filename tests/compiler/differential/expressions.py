"""Random expressions, the points that try them hardest, and what NumPy gives there."""

import functools
import math
import types
from typing import NamedTuple

import numpy as np
import scipy.special

from tests.compiler.differential import vocabulary
from tests.compiler.differential.reference import Bounded, Dual, choose, primal
from tests.compiler.differential.vocabulary import ARITHMETIC, WORDS, Word

POINTS = 16
ROUND = [0.0, -0.0, 1.0, -1.0, 0.1, 0.5, 2.0, 3.0, 10.0, 0.3, 1.2, -1.5, math.pi]
SPECIAL = [*ROUND, 0.7, -0.5, 0.25, 1.15, 2.5, 8.0, 100.0, 1000.0, 0.001, math.pi / 2, math.e]
TAILS = [7.0, -8.0, 30.0, -40.0, 750.0, -750.0, 1e-9, -1e-20, 1e7, 1e200, -1e-200]
NAMESPACE = {
    "np": np,
    "math": math,
    "scipy": scipy,
    "KNOTS": vocabulary.KNOTS,
    "HEIGHTS": vocabulary.HEIGHTS,
}
_ELEMENTARY = ("sin", "cos", "tan", "exp", "log", "erf", "hypot")
_STEEP_NEAR_ZERO = ("/", "divide", "reciprocal", "**", "power", "log", "rt", "hypot", "norm", "2(")
_CHOICES = ("max", "min", "clip")


class Tree(NamedTuple):
    """A leaf is "a" or "b", which vary, the parameter "c", or a number."""

    word: Word
    operands: tuple


def source(tree, names):
    if isinstance(tree, Tree):
        return tree.word.text.format(*(source(each, names) for each in tree.operands))
    return names[tree] if isinstance(tree, str) else f"np.float64({tree!r})"


def random_tree(random, depth):
    if depth == 0:
        return random.choice(["a", "b", "a", "b", "c", random.choice(ROUND)])
    if depth >= 2 and random.random() < 0.2:  # exactly zero wherever a equals b
        half = random_tree(random, depth - 1)
        return Tree(ARITHMETIC[1], (half, _mirrored(half)))
    word = random.choice(ARITHMETIC if random.random() < 0.35 else WORDS)
    depths = [depth - 1, *(random.randrange(depth) for _ in range(word.arity - 1))]
    random.shuffle(depths)
    operands = [random_tree(random, each) for each in depths]
    if all(isinstance(each, float) for each in operands):
        operands[0] = "a"
    return Tree(word, tuple(operands))


def _mirrored(tree):
    if isinstance(tree, Tree):
        return Tree(tree.word, tuple(map(_mirrored, tree.operands)))
    return {"a": "b", "b": "a"}.get(tree, tree)


def random_points(random):
    """Rows of (a, b)."""

    def number():
        kind = random.random()
        if kind < 0.3:
            return random.gauss(0, 1.5)
        if kind < 0.4:
            return random.choice(ROUND) * random.randint(-9, 9)
        return random.choice(SPECIAL if kind < 0.85 else TAILS)

    firsts = [number() for _ in range(POINTS)]
    return np.array([(a, a if random.random() < 0.3 else number()) for a in firsts])


class Outcome(NamedTuple):
    """Attributes:
    plain: What the source gives at each point.
    twin: That with its error, and its derivatives along the direction.
    is_loose, is_elementary: Whether such an operation went into it.
    """

    plain: np.ndarray
    twin: Dual
    is_loose: bool = False
    is_elementary: bool = False


def outcome(tree, points, parameter, direction, *, by_c_library=False):
    """`by_c_library` puts the C library in place of NumPy's own elementary functions."""
    if tree in ("a", "b"):
        axis = "ab".index(tree)
        value = Dual(Bounded(points[:, axis]), Bounded(direction[axis]))
        return Outcome(points[:, axis], Dual(value, Dual(Bounded(direction[axis]), Bounded(0))))
    if not isinstance(tree, Tree):
        plain = np.full(len(points), parameter if tree == "c" else tree)
        return Outcome(plain, Bounded(plain))
    operands = [
        outcome(each, points, parameter, direction, by_c_library=by_c_library)
        for each in tree.operands
    ]
    word, function = tree.word, _function(tree.word.text, by_c_library)
    plain, unclaimed = np.zeros(len(points)), np.zeros(len(points), bool)
    for row in range(len(points)):
        try:
            plain[row] = function(*(each.plain[row] for each in operands))
        except (ValueError, OverflowError):
            unclaimed[row] = True
    twin = word.twin(plain, *(each.twin for each in operands))
    unclaimed |= _unspecified(word, function, plain, operands)
    is_extreme = np.zeros(len(points), bool)
    if any(name in word.text for name in _STEEP_NEAR_ZERO):
        is_extreme = np.any([(abs(e.plain) < 1e-100) & (e.plain != 0) for e in operands], axis=0)
    return Outcome(
        plain,
        _anchored(twin, plain, word.kind == "jump", unclaimed, unclaimed | is_extreme),
        word.kind == "loose" or any(each.is_loose for each in operands),
        any(name in word.text for name in _ELEMENTARY)
        or any(each.is_elementary for each in operands),
    )


def _anchored(twin, plain, is_exact, unclaimed, underived):
    """The twin with NumPy's value, but for an overflow, through which it carries its own."""
    inner = primal(twin)
    error = np.where(unclaimed, np.inf, 0 if is_exact else inner.error)
    value = np.where(np.isinf(plain) & (np.abs(inner.value) > 1e308), inner.value, plain)
    if not isinstance(twin, Dual):
        return Bounded(value, error)
    # Derivatives are claimed where they and the value are within the range of doubles throughout.
    parts = [inner, primal(twin.change), primal(twin.change.change)]
    sizes = np.abs(np.broadcast_arrays(*(each.value for each in parts)))
    moderate = ((sizes < 1e100) & ((sizes > 1e-100) | (sizes == 0))).all(axis=0)
    saturated = np.isfinite(sizes).all(axis=0) & ((sizes[0] > 1e309) | (sizes.max(axis=0) < 1e-100))
    agrees = np.abs(inner.value - value) <= inner.error + 1e-300
    known, unknown = (moderate | saturated) & agrees & ~underived, Bounded(0, np.inf)
    slope = choose(known, twin.value.change, unknown)
    bend = choose(known, twin.change.change, unknown)
    return Dual(Dual(Bounded(value, error), slope), Dual(slope, bend))


def _unspecified(word, function, plain, operands):
    """Where NumPy's own result depends on the processor, or the docs name a difference."""
    values = [each.plain for each in operands]
    errors = [np.broadcast_to(primal(each.twin).error, plain.shape) for each in operands]
    in_doubt = [(np.abs(v) <= e) & (e > 0) for v, e in zip(values, errors, strict=True)]
    result = np.isinf(errors).any(axis=0)
    if any(name in word.text for name in _CHOICES):  # which of two zeros wins
        result |= (np.array(values) == 0).all(axis=0) & (np.signbit(values).std(axis=0) > 0)
    if "copysign" in word.text:
        result |= np.isnan(values[1])
    # A product that overflows by itself need not within a fused multiply-add.
    result |= np.isnan(plain) & (np.abs(values) > 1e150).any(axis=0)
    # Rounding decides between 0 and nearly 0, which matters at a pole.
    result |= ~np.isfinite(plain) & in_doubt[0] & (len(operands) > 1)
    result |= np.isinf(values).any(axis=0) & np.any(in_doubt, axis=0)
    if any(sign in word.text for sign in ("/", "divide", "reciprocal", "** -", "power", "tan")):
        for operand, doubt in zip(operands, in_doubt, strict=True):
            result |= doubt & operand.is_elementary
    if word.kind == "loose":
        result |= (plain == 0) | ~np.isfinite(values).all(axis=0)
    if any(each.is_loose for each in operands):
        result |= _is_near_a_jump(function, plain, values, errors)
    if any(name in word.text for name in ("sin", "cos", "tan")):
        result |= errors[0] > 1e-3
    return result


def _is_near_a_jump(function, plain, values, errors):
    near = np.zeros(len(plain), bool)
    for row in range(len(plain)):
        for moved, side in np.ndindex(len(values), 2):
            point = [each[row] for each in values]
            point[moved] += (2 * side - 1) * np.float64(errors[moved][row])
            try:
                shift = abs(function(*point) - plain[row])
            except (ValueError, OverflowError):
                shift = np.inf
            near[row] |= not shift <= 1e-9 * abs(plain[row])
    return near


@functools.cache
def _function(text, by_c_library):
    namespace = NAMESPACE | ({"np": _C_LIBRARY} if by_c_library else {})
    if by_c_library:  # NumPy squares an array by a product, but a scalar by pow
        text = text.replace("{0} ** 2)", "{0} * {0})")
    return eval(f"lambda a, b=None, c=None: {text.format(*'abc')}", namespace)


def _from_c_library(name):
    def function(*operands):
        try:
            spelling = name.replace("arc", "a").replace("power", "pow")
            return np.float64(getattr(math, spelling)(*operands))
        except (ValueError, OverflowError):
            return getattr(np, name)(*operands)

    return function


_VECTORISED = """power cbrt sin cos tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh arccosh
arctanh exp exp2 expm1 log log2 log10 log1p"""
_C_LIBRARY = types.SimpleNamespace(
    **vars(np) | {name: _from_c_library(name) for name in _VECTORISED.split()}
)
