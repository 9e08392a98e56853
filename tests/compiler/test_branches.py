"""Branches, `try`, varying indices and loops, in the styles of published models."""

import bisect
import dataclasses
import functools
import itertools
import math
import operator
import sys
import warnings

import numpy as np
import pytest
from scipy.interpolate import interp1d

from fhdp_mpc import rk4
from fhdp_mpc.compiler.interpreter import interpret
from tests.compiler.tracing_checks import assert_faithful, assert_kernels_match, traced

KNOTS = [-3.0, -2.0, -1.5, -0.5, 0.0, 0.5, 1.0, 2.5, 3.0]
GRID = np.arange(20.0).reshape(5, 4) ** 1.5
CURVE = interp1d([-1, 0, 2], [1.0, 0.0, 3.0])
STYLES = []


def style(function):
    STYLES.append(function)
    return function


def limit(value):
    if value > 1:
        value = 1
    elif value < -1:
        value = -1
    return value


@dataclasses.dataclass
class Wheel:
    slip: float
    is_locked: bool = False

    def __post_init__(self):
        if self.slip < -1:
            self.slip, self.is_locked = -1.0, True


class Tyre(Wheel):
    def __post_init__(self):
        super().__post_init__()
        self.grip = 0.2 if self.is_locked is True else 1


@style
def vehicle(x, u):
    inputs = [limit(u[0])]
    if (x[0] <= -1 and u[1] <= 0) or (x[0] >= 1 and u[1] >= 0):
        inputs.append(0)
    else:
        inputs.append(u[1])
    if abs(x[1]) < 0.6:
        rates = [inputs[0], 0.0]
        rates.append(inputs[1])
    else:
        rates = [x[2] / x[1], math.atan(x[0] / x[1]), inputs[1] * inputs[0]]
    for index in range(3):
        if x[index] < 0:
            x[index] = rates[index] = 0.0
    return [*rates, *x]


@style
def objects_that_are_made_and_changed(x, u):
    tyres, loads = [Tyre(each) for each in x], {"front": 1}
    wheel = Wheel(u[0]) if u[1] > 0 else Wheel(slip=-u[0])
    if tyres[0].grip < 1:
        loads["front"] = wheel.slip
    return [loads["front"], wheel.is_locked, *(each.grip * each.slip for each in tyres)]


@style
def a_chosen_array_is_the_same_array(x, u):
    chosen = x if u[0] > 0 else -x
    chosen[0] = 7
    view = x[:2] if u[1] > 0 else x[1:]
    x[1] = 9
    return [*x, *chosen, *view]


@style
def a_chosen_list_is_the_same_list(x, u):
    left, right = [x[0]], [x[1]]
    side = left if u[0] > 0 else right
    side.append(u[1])
    return [sum(left), sum(right), side is left]


@style
def choices_that_are_not_numbers(x, u):
    mode, wave = ("low", np.sin) if x[0] < 0 else ("high", np.cos)
    count, extra = 2 if x[1] > 0 else 3, None if u[0] > 0 else u[1]
    total = sum(x[:count]) + len([0] * count) + {2: 5, 3: 6}[count] + math.gamma(count)
    return [wave(x[2]) * {"low": 1, "high": 2}[mode], total, 0 if extra is None else extra]


@style
def generators_and_closures(x, u):
    total = 0

    def positive(values):
        nonlocal total
        for value in values:
            if value > 0:
                total += 1
                yield value

    pairs = zip(reversed(x), map(limit, x), strict=True)
    for index, (a, b) in enumerate(pairs, -1):
        x[index] = a if a > b else b
    first, *rest = positive([*x, 1])
    return [
        first,
        len(rest),
        total,
        next((v for v in itertools.chain(u, x) if v > 1), -1),
        all(v < 1 for v in x),
    ]


@style
def a_list_that_changes_ahead_of_its_loop(x, u):
    for index, value in enumerate(x[:2]):
        if value > u[0]:
            x[index + 1] -= value
            continue
        x[index] = 0
    return x


@style
def the_type_depends_on_the_branch(x, u):
    pair, blank = np.array([max(0, x[0]), 1]), np.zeros_like(np.array([limit(x[1]), 2]))
    pair[1] = blank[0] = u[0]
    whole = np.array([0, 0]) if x[2] > 0 else u
    return [*pair, *blank, *(whole / 2), isinstance(limit(u[1]), int), type(min(x[0], 1)) is int]


@style
def the_dtype_depends_on_the_branch(x, u):
    pair, either = np.array([max(0, x[0]), 1]), u > 0 if x[1] > 0 else u
    made = [np.zeros(2, pair.dtype), np.where(u > 0, pair, 2), np.sort(pair), pair @ [[1], [2]]]
    made += [np.round(np.where(u > 0, 1, 2)), np.linalg.matrix_power(np.diag(pair), 2)]
    for each in made:
        each[0] = 2.5
    kinds = pair.dtype == float, isinstance(pair.item(1), int), hasattr(max(0, x[0]), "shape")
    return np.r_[*kinds, np.insert(pair, 0, 2.5), (either + either).sum(), *map(np.ravel, made)]


@style
def python_s_own_code_changes_a_list(x, u):
    lists = [[1.0] for _ in range(4)]
    pending, grow = map(lists[0].append, u), functools.partial(lists[1].append, x[1])
    if x[0] > 0:
        list(map(list.append, lists[2:3], u))
        next(pending)
        grow()
        functools.reduce(operator.iadd, [x, x[::-1] * 2])
        list(itertools.starmap(lists[3].insert, [(0, u[0])]))
    return [*map(sum, lists), *x]


@style
def iterators_take_each_item_when_it_is_due(x, u):
    loads, numbers, total = {"front": 1.0, "rear": 2.0}, iter([1.0, 2.0, 3.0]), 0
    for (_, load), (_, value) in zip(loads.items(), np.ndenumerate(x[:2]), strict=True):
        total += load * value
        loads["rear"] = x[1] = u[0]
    first_two = itertools.islice(numbers, 2)
    if u[1] > 0:
        total += next(first_two)
    wheels = [Wheel(each) for each in x]
    for before, after in itertools.pairwise(wheels):
        after.slip += before.slip
    return [total, next(numbers), wheels[-1].slip]


@style
def copies_and_views_are_numpy_s(x, u):
    square = np.outer(x, x)
    np.ascontiguousarray(square.T)[0, 1] = np.ascontiguousarray(x[::2])[0] = 5
    np.einsum("ii->i", square)[2] = 7
    blank = np.zeros_like(np.outer(x, u).T)
    blank.ravel()[0] = 9
    return np.r_[x, square.ravel(), blank.ravel(), np.digitize(u, -np.sort(x))]


@style
def ravel_copies_what_is_transposed(x, u):
    doubled, copied, plain = np.outer(x, u).T * 2, np.array(np.outer(x, u).T), np.outer(x, u) * 2
    for each in (doubled, copied, plain):
        each.ravel()[0] = 5
    return np.r_[doubled.ravel(), copied.ravel(), plain.ravel()]


@style
def a_nan_wins_argmax_and_sorts_last(x, u):
    roots = np.sqrt(x)
    return [np.argmax(roots), roots.argmin(), *np.argsort(roots, kind="stable"), *np.sort(roots)]


@style
def handlers_that_run(x, u):
    results = []
    for attempt in (
        lambda: math.sqrt(x[0]) + math.log(x[1]),
        lambda: 1 / float(u[0]) + math.acos(u[1]),
        lambda: math.exp(400 * x[2]) * 0 + KNOTS[int(5 * x[0])],
        lambda: float(CURVE(x[1])) + len(u[0]),
        lambda: np.linalg.solve([[x[0], 0], [0, 1]], u)[0] + 1 / limit(x[1]),
    ):
        try:
            value = attempt()
        except (ZeroDivisionError, OverflowError):
            value = -1
        except (ValueError, IndexError) as error:
            value = -2 if isinstance(error, IndexError) else -3
        except TypeError:
            value = -4
        else:
            value += 1
        finally:
            results.append(u[0])
        results.append(value)
    return results


def checked(value):
    if value > 2:
        raise ValueError(f"{value:.1f} is too large")
    assert value > -2, f"{value} is too small"
    return value


@style
def paths_that_raise(x, u):
    with np.errstate(all="ignore"):
        if u[0] > 3:
            print("Stopping at", u[0], f"{x}")
            sys.exit(1)
    if u[1] > 3:
        warnings.warn(f"{u[1]:.2f} is large", stacklevel=1)
    return (
        None if x[2] > 3 else [checked(x[0]), *rk4(lambda y, v: checked(y[0]), dt=0.1)(x[1:2], u)]
    )


@style
def an_error_of_a_helper_is_caught(x, u):
    try:
        return [checked(x[0]) + checked(x[1])]
    except AssertionError:
        return [u[0]]


@style
def own_spline(x, u):
    def curve(s):
        if s < KNOTS[0] or s > KNOTS[-1]:
            return None
        index = bisect.bisect(KNOTS, s) - 1
        return GRID.ravel()[index] + [1, 0.5, 2, 3, 4, 5, 6, 7, 8][index] * (s - KNOTS[index])

    return [u[0] - curve(x[0]), bisect.bisect_left(KNOTS, x[1]), bisect.bisect(sorted(x), u[1])]


@style
def varying_indices(x, u, p):
    row, column = int(np.clip(x[0], -4, 4)), math.floor(x[1])
    x[int(u[0] > 0)] = p.gains[int(abs(u[1])) % 3]
    sides = [np.searchsorted(KNOTS, x, side) for side in ("left", "right")]
    wave = (np.sin, np.cos)[bool(u[1] > 0)]
    picked = [GRID[row, column], GRID[row][column], x[row % 3], wave(x[2])]
    return [*picked, *GRID[row, 1:], *GRID.ravel()[sides[0]], *sides[1], np.digitize(u[0], KNOTS)]


@style
def wraps_by_while(x, u):
    angle, turns = 9 * x[0], 0
    while angle > np.pi:
        angle, turns = angle - 2 * np.pi, turns + 1
    while x[1] < 0:
        x[1] += 0.3
    return [angle, turns, x[1]]


@style
def searches_by_while(x, u):
    index = 0
    while True:
        if index == len(KNOTS) - 1 or KNOTS[index] > x[0]:
            break
        index += 1
        if u[0] > index:
            continue
        x[1] *= 2
    return [KNOTS[index], x[1]]


@style
def returns_none_after_a_loop(x, u):
    while x[0] < 2:
        x[0] += 1.5
        assert x[0] < 3.4
    return None if x[0] < 2.2 else x


def euler(x, u, steps=400):
    state = x.copy()
    for step in range(steps):
        rates = np.array([state[1], limit(u[0]) - np.sin(state[0]), np.cos(step / steps)])
        state = state + rates / steps
        if state[2] > 3:
            state[2] = 3
    state[0] *= 2
    return state


def newton(x, u):
    root = 1 + x[0] ** 2
    for count in range(500):  # noqa: B007
        change = (root**3 + root - x[0] * u[0]) / (3 * root**2 + 1)
        root -= change
        if abs(change) < 1e-13:
            break
    return [root, count > 400]


@pytest.mark.filterwarnings("ignore:.*is large")
@pytest.mark.parametrize("function", [*STYLES, newton])
def test_the_graph_equals_the_function_and_is_nan_where_that_raises(function):
    assert_faithful(function, may_raise=True)


def size_of(expression):
    return sum(len(graph.nodes) for graph in expression.graph.with_bodies())


def in_one_function(x, u):
    total = np.zeros(2)
    for index, value in enumerate(u):
        try:
            assert value < 100
            if value > 1 and x[0] > 0:
                total = total * value
            elif value < -1 or index == 3:
                total[1] += math.sqrt(value + 5)
        except ValueError:
            total[0] = value
    return total


@pytest.mark.parametrize(
    "function",
    [
        lambda x, u: sum(limit(v) for v in u),
        lambda x, u: [1 if v > x[0] else 0 for v in u],
        in_one_function,
    ],
)
def test_the_graph_is_linear_in_the_branches(function):
    small, large = (size_of(traced(function, controls=count)) for count in (20, 40))
    assert large < 2.2 * small
    assert_faithful(function, controls=12, ties=False, may_raise=True)


def test_a_saturation_by_if_needs_no_exact_rounding_as_a_clip_does_not():
    def operations(function):
        return {each.operation for each in traced(function).graph.nodes}

    assert "less" not in operations(lambda x, u: limit(np.sin(x[0])))
    assert "less" in operations(lambda x, u: 2 if x[0] > 1 else x[0])


def test_a_long_loop_stays_a_loop_with_exact_derivatives():
    assert size_of(traced(lambda x, u: euler(x, u, 100_000))) < 150
    assert_kernels_match(euler, points=1)


def test_loops_of_varying_length_have_exact_derivatives():
    assert_kernels_match(lambda x, u: [*newton(x, u), *wraps_by_while(x, u)], points=2)


def test_a_loop_that_never_ends_gives_nan():
    assert np.isnan(interpret(traced(wraps_by_while), [np.inf, 1, 1, 1, 1], [])).all()
