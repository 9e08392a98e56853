"""Seeded formulas over every graph operation, which run on a graph and on NumPy alike."""

import math

import numpy as np
import scipy.special


@np.vectorize
def ieee_remainder(a, b):
    return math.remainder(a, b) if b != 0 and not math.isinf(a) else math.nan


# Each operation's meaning, then the domain of each operand: real, small or positive.
OPERATIONS = {
    "add": (np.add, "rr"),
    "sub": (np.subtract, "rr"),
    "mul": (np.multiply, "rs"),
    "div": (np.divide, "rp"),
    "neg": (np.negative, "r"),
    "abs": (np.abs, "r"),
    "sqrt": (np.sqrt, "p"),
    "floor": (np.floor, "r"),
    "min": (np.minimum, "rr"),
    "max": (np.maximum, "rr"),
    "less": (lambda a, b: 1.0 * (a < b), "rr"),
    "less_equal": (lambda a, b: 1.0 * (a <= b), "rr"),
    "below": (lambda a, b: 1.0 * (a < b), "rr"),
    "rint": (np.rint, "r"),
    "plus_zero": (lambda a: a + 0.0, "r"),
    "roughly": (lambda a: a, "r"),
    "times_zero": (lambda a: a * 0.0, "r"),
    "equal": (lambda a, b: 1.0 * (a == b), "ww"),
    "select": (lambda condition, yes, no: np.where(condition != 0, yes, no), "wrr"),
    "masked_mul": (lambda mask, value: np.where(mask != 0, mask * value, 0.0), "sr"),
    "sin": (np.sin, "r"),
    "cos": (np.cos, "r"),
    "exp": (np.exp, "s"),
    "log": (np.log, "p"),
    "asin": (np.arcsin, "s"),
    "acos": (np.arccos, "s"),
    "atan": (np.arctan, "r"),
    "atan2": (np.arctan2, "pr"),
    "sinh": (np.sinh, "s"),
    "cosh": (np.cosh, "s"),
    "tanh": (np.tanh, "r"),
    "asinh": (np.arcsinh, "r"),
    "acosh": (np.arccosh, "p"),
    "atanh": (np.arctanh, "s"),
    "expm1": (np.expm1, "s"),
    "log1p": (np.log1p, "s"),
    "cbrt": (np.cbrt, "p"),
    "erf": (scipy.special.erf, "r"),
    "erfc": (scipy.special.erfc, "r"),
    "expit": (scipy.special.expit, "r"),
    "tan": (np.tan, "s"),
    "exp2": (np.exp2, "s"),
    "log2": (np.log2, "p"),
    "log10": (np.log10, "p"),
    "hypot": (np.hypot, "rp"),
    "remainder": (ieee_remainder, "rp"),
    "pow": (np.power, "ps"),
    "fmod": (np.fmod, "rp"),
}
STEPS = {"floor", "rint", "fmod", "remainder", "less", "less_equal", "equal"}
# The constants that the graph has simplifications for.
CONSTANTS = [0.0, 1.0, -1.0, 0.5, 2.0, -3.0]


def numpy_call(name, *operands):
    return OPERATIONS[name][0](*operands)


def within(call, domain, x):
    """Map x into a domain. "w" is a whole number, 0 or 1, for the operations that test one."""
    if domain == "r":
        return x
    if domain == "w":
        return call("max", call("min", call("floor", call("add", x, 0.7)), 1.0), 0.0)
    small = call("div", call("mul", x, 1.6), call("add", call("mul", x, x), 1.0))
    return small if domain == "s" else call("add", small, 2.0)


def random_formula(seed, names, output_count):
    """Uses each of `names` once, in a random order. Every result reaches an output."""

    def formula(call, point, parameters):
        random = np.random.default_rng(seed)
        pool, outputs = [*point, *parameters], [0.0] * output_count
        for name in random.permutation(names):
            operands = [
                CONSTANTS[random.integers(len(CONSTANTS))]
                if random.random() < 0.1
                else pool[random.integers(len(pool))]
                for _ in OPERATIONS[name][1]
            ]
            pairs = zip(OPERATIONS[name][1], operands, strict=True)
            result = call(str(name), *(within(call, *pair) for pair in pairs))
            # The irregular factor keeps later steps from landing exactly on their edges.
            pool.append(call("mul", result, random.uniform(0.5, 1)))
            chosen = random.integers(output_count)
            outputs[chosen] = call("add", outputs[chosen], pool[-1])
        return outputs

    return formula
