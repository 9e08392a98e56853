"""Limits as users give them: soft or hard, alone or in lists, fixed or step by step."""

import operator
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from fhdp_mpc.problem import validation
from fhdp_mpc.problem.errors import ShapeError
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.problem.parameters import Schedule, in_shape, rows_from, rows_in
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.storage.pickles import Stored

CONSTRAINT_ARGUMENTS = ("constraints", "equalities", "terminal_constraints", "terminal_equalities")

# (low, high). Each side is a vector, or a Schedule of them.
Bounds = tuple[Any, Any]


@dataclass(frozen=True, eq=False)
class Soft(Stored):
    """A constraint function, or the pair of `state_bounds`, that may give way for a penalty.

    An excess e costs `linear · e + ½ quadratic · e²` for each row and stage, and counts in the
    plan's cost instead of its `constraint_violation`. Each penalty is one number, or one for each
    row of the function. In a list of functions, each may be `Soft` with penalties of its own.
    """

    what: Any
    _: KW_ONLY
    linear: Any = 0.0
    quadratic: Any = 0.0

    def __post_init__(self) -> None:
        if isinstance(self.what, Soft):
            raise TypeError("Soft was given another Soft. Give both penalties to one of them.")
        vars(self)["what"] = frozen(self.what)
        for name in ("linear", "quadratic"):
            penalty = validation.real_array(f"Soft's {name}", getattr(self, name))
            if penalty.ndim > 1 or (penalty < 0).any():
                raise ValueError(
                    f"Soft's {name} is {penalty}. Give a number of at least 0, or one for each row."
                )
            vars(self)[name] = validation.read_only(penalty)
        if not (self.linear.any() or self.quadratic.any()):
            raise ValueError(
                "Soft has no penalty, so its limit would be ignored. Give linear= or quadratic=."
            )

    def penalties(self, name: str, rows: int) -> tuple[Array, Array]:
        linear, quadratic = (
            validation.vector(f"The {kind} penalty of {name}", penalty, rows, broadcast=True)
            for kind, penalty in (("linear", self.linear), ("quadratic", self.quadratic))
        )
        return linear, quadratic


class _ConstraintFunction(UserFunction):
    """Notices a comparison in place of a difference: its False would count as a row that is met."""

    def numbers(self, result: Any) -> Array:
        values = super().numbers(result)
        if _holds_truths(result):
            sign = "==" if "equalities" in self.name else "<="
            raise ShapeError(
                f"{self.name} returned True or False. For a {sign} b, return a - b. "
                "If 0 and 1 are meant, return them as floats."
            )
        return values


def _holds_truths(result: Any) -> bool:
    if isinstance(result, list | tuple):
        return any(map(_holds_truths, result))
    return not isinstance(result, float) and np.asarray(result).dtype.kind == "b"


class Constraint(NamedTuple):
    """One function of the `Problem` argument `argument`."""

    argument: str
    function: UserFunction
    soft: Soft | None


def frozen(given: Any) -> Any:
    """A list as a tuple, which is deaf to later edits."""
    return tuple(given) if isinstance(given, list) else given


def constraints_of(argument: str, given: Any) -> list[Constraint]:
    """`given` is None, a function or a list of them, and any of those may be `Soft`."""
    whole = given if isinstance(given, Soft) else None
    given = whole.what if whole else given
    is_list = isinstance(given, list | tuple)
    if given is None and whole is None:
        return []
    found = []
    for index, each in enumerate(given if is_list else [given]):
        soft = each if isinstance(each, Soft) else whole
        function = _ConstraintFunction(
            f"{argument}[{index}]" if is_list else argument,
            each.what if isinstance(each, Soft) else each,
            None,
            takes_control=not argument.startswith("terminal"),
        )
        found.append(Constraint(argument, function, soft))
    return found


def checked_bounds(name: str, value: Any, size: int) -> Bounds:
    """Infinite where `value`, one of its sides or an entry of those is None."""
    if isinstance(value, Soft):
        if name != "state_bounds":
            raise TypeError(
                f"{name} are always met exactly, so they cannot be Soft. "
                "For a limit that may give way, use constraints=Soft(g, linear=...)."
            )
        value = value.what
    try:
        low, high = (None, None) if value is None else value
    except (TypeError, ValueError):
        cure = " Give each side a Schedule of its own." if isinstance(value, Schedule) else ""
        raise TypeError(f"{name} must be a pair (low, high), not {value!r}.{cure}") from None
    if isinstance(low, Soft) or isinstance(high, Soft):
        raise TypeError(f"One side of {name} is Soft. Wrap the whole pair: Soft((low, high), ...).")
    low = in_shape(name, validation.none_as(-np.inf, low), (size,), allow_infinite=True)
    high = in_shape(name, validation.none_as(np.inf, high), (size,), allow_infinite=True)
    _check_room(name, low, high)
    if name == "rate_bounds" and (rows_in(low).max() > 0 or rows_in(high).min() < 0):
        raise ValueError("rate_bounds must let a control stay as it is. Give low <= 0 <= high.")
    return low, high


def widest(bounds: Bounds) -> tuple[Array, Array]:
    """The fixed bounds that allow all that these ever do."""
    low, high = rows_in(bounds[0]).min(axis=0), rows_in(bounds[1]).max(axis=0)
    return validation.read_only(low), validation.read_only(high)


class _Widest(tuple[Array, Array]):
    """A pair that stands for `Soft` or scheduled bounds, which `dataclasses.replace` hands back."""

    given: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (tuple(self),)


def shown_bounds(bounds: Bounds, given: Any) -> tuple[Array, Array]:
    """The attribute of a `Problem`, from which `given_bounds` recovers all that `given` says."""
    if not isinstance(given, Soft) and not any(isinstance(side, Schedule) for side in bounds):
        return widest(bounds)
    shown = _Widest(widest(bounds))
    shown.given = given
    return shown


def given_bounds(value: Any) -> Any:
    return value.given if isinstance(value, _Widest) else value


def _check_room(name: str, low: Any, high: Any) -> None:
    if type(low) is type(high) is np.ndarray and all(map(operator.lt, low.tolist(), high.tolist())):
        return  # the usual case, which may come at every control step
    lows, highs = rows_in(low), rows_in(high)
    if len(lows) > 1 and len(highs) > 1 and type(low) is not type(high):
        raise ValueError(
            f"One side of {name} is a {type(low).__name__} and the other a {type(high).__name__}, "
            "so they could cross unnoticed. Give both sides the same kind."
        )
    steps = max(len(lows), len(highs))
    lows, highs = (rows_from(each, 0, steps) for each in (lows, highs))
    with np.errstate(invalid="ignore"):
        has_room = highs - lows >= 0  # false for two infinities of one sign
    if not has_room.all():
        step, index = np.argwhere(~has_room)[0]
        when = f" in row {step}" if len(lows) > 1 else ""
        raise ValueError(
            f"{name} leaves no room at index {index}{when}: low is {lows[step, index]} and high is "
            f"{highs[step, index]}. Give (low, high) with low <= high."
        )
