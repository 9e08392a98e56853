"""Random optimal control problems, as plain arrays in units in which all is of order one."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from benchmarks.closed_loop import Array

FAMILIES = ("convex", "nonlinear", "loops")
# Each trait is drawn from its list, so a value that is repeated is likelier.
TRAITS: dict[str, list[Any]] = {
    "states": [1, 2, 2, 3, 3, 4, 5, 6, 9, 12],
    "controls": [1, 1, 2, 2, 3, 4],
    "horizon": [1, 2, 4, 8, 12, 16, 25, 30, 50, 100, 300],
    "plant": ["stable", "unstable", "unstable", "springs", "integrators", "stiff", "dead_time"],
    "cost": ["definite", "definite", "outputs", "outputs", "coupled", "sloped", "linear"],
    "effort": [1.0, 0.1, 1e-2, 1e-4],
    "constant": [0.0, 0.0, -30.0, 1e3],  # added to a cost function at each stage
    # Between the limits and a trajectory that is known. Only with less than none can they clash.
    "room": [0.6, 0.3, 0.1, 0.1, 1e-2, 1e-4, 0.0, -0.25],
    "decades": [0, 2, 4],  # by which a unit may differ from 1, either way
    "origin": [0.0, 0.0, 10.0, 1e3],  # how far the user's zero is from ours
    "penalty": [(2.0, 0.0), (100.0, 0.0), (0.0, 20.0), (5.0, 1e3)],  # linear and quadratic
    "curvature": [0.01, 0.03, 0.1],
}
CHANCES = {
    "control_bounds": 0.65,
    "state_bounds": 0.4,
    "constraints": 0.3,
    "rate_bounds": 0.2,
    "rate_weight": 0.2,
    "equalities": 0.1,
    "terminal_constraints": 0.15,
    "terminal_equalities": 0.15,
    "soft": 0.25,
    "repeated": 0.15,  # every function of rows is given twice, so the multipliers are not unique
}


class Limit(NamedTuple):
    """low ≤ matrix @ v ≤ high, where v is what that argument of `Problem` speaks of."""

    matrix: Array
    low: Array
    high: Array
    is_soft: bool = False


@dataclass(frozen=True)
class Instance:
    """With z = (x, u), the step is `transition` z + `curvature` sin(`mixing` z).

    A stage costs ½ (z − `goal`)ᵀ `weight` (z − `goal`) + `slope`ᵀz + ½ `rate_weight` ‖Δu‖², and the
    last state costs the part of that which is in x alone. The control before the first is zero.
    """

    seed: int
    traits: dict[str, Any]
    horizon: int
    start: Array
    transition: Array
    curvature: float
    mixing: Array
    goal: Array
    weight: Array
    slope: Array
    rate_weight: float
    limits: dict[str, Limit]  # by the argument's name

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.start), len(self.goal) - len(self.start)

    def step(self, z: Array) -> Array:
        linear = self.transition @ z
        return linear + self.curvature * np.sin(self.mixing @ z) if self.curvature else linear

    def __str__(self) -> str:
        named = (name if v is True else f"{name}={v}" for name, v in self.traits.items() if v)
        return " ".join(named)


def draw(seed: int, family: str = "convex", **changes: Any) -> Instance:
    """The problem of a seed. `changes` override single traits, which helps to shrink a failure."""
    rng = np.random.default_rng([seed, 0])
    traits = {name: values[rng.integers(len(values))] for name, values in TRAITS.items()}
    traits |= {name: bool(rng.random() < chance) for name, chance in CHANCES.items()}
    traits |= _narrowed(traits, family) | changes
    traits["control_bounds"] |= traits["cost"] == "linear"  # or the cost has no floor
    n, s = traits["states"], traits["controls"]
    transition, feedback = _stabilisable_plant(rng, traits["plant"], n, s)
    weight, slope = _cost(rng, traits["cost"], traits["effort"], n, s)
    free = Instance(
        seed=seed,
        traits=traits,
        horizon=traits["horizon"],
        start=rng.normal(size=n),
        transition=transition,
        curvature=traits["curvature"],
        mixing=rng.normal(size=(n, n + s)) / np.sqrt(n),
        goal=np.append(rng.normal(size=n) * (rng.random() < 0.5), np.zeros(s)),
        weight=weight,
        slope=slope,
        rate_weight=float(traits["rate_weight"]),
        limits={},
    )
    return replace(free, limits=_limits(rng, free, feedback))


def _narrowed(traits: dict[str, Any], family: str) -> dict[str, Any]:
    if family == "convex":
        return {"curvature": 0.0}
    if family == "nonlinear":
        return {
            "room": abs(traits["room"]),  # a local solver cannot prove that limits clash
            "horizon": min(traits["horizon"], 100),
            # Or the optimum lies thousands of the sine's periods away.
            "control_bounds": traits["control_bounds"] or traits["cost"] == "sloped",
        }
    return {  # a loop needs problems that stay feasible, and whose optimal control is unique
        "curvature": 0.0,
        "horizon": int(np.clip(traits["horizon"], 4, 40)),
        "room": max(abs(traits["room"]), 0.1),
        "cost": "sloped" if traits["cost"] == "linear" else traits["cost"],
        "terminal_constraints": False,
        "terminal_equalities": False,
    }


def _stabilisable_plant(rng: np.random.Generator, kind: str, n: int, s: int) -> tuple[Array, Array]:
    """[A B], and a gain that stabilises it."""
    while True:
        A, B = _plant(rng, kind, n, s)
        try:
            value = linalg.solve_discrete_are(A, B, np.eye(n), np.eye(s))
        except (linalg.LinAlgError, ValueError):
            continue
        return np.hstack([A, B]), linalg.solve(np.eye(s) + B.T @ value @ B, B.T @ value @ A)


def _plant(rng: np.random.Generator, kind: str, n: int, s: int) -> tuple[Array, Array]:
    square, B = rng.normal(size=(n, n)), rng.normal(size=(n, s))
    unit = square / np.abs(linalg.eigvals(square)).max()
    if kind == "stable":
        return rng.uniform(0.5, 0.99) * unit, B
    if kind == "unstable":
        return rng.uniform(1.01, 1.3) * unit, B
    if kind == "springs":  # sampled finely, with hardly any damping and sometimes less than none
        return linalg.expm(0.1 * (unit - unit.T + 0.3 * unit)), 0.1 * B
    if kind == "integrators":  # chains of up to three, all but the first with a slow leak
        chain = np.arange(n) // 3
        return np.diag(1 - 0.01 * chain) + 0.1 * np.diag(np.diff(chain) == 0, 1), 0.1 * B
    if kind == "stiff":
        modes = np.eye(n) + 0.5 * unit
        return modes @ np.diag(np.exp(-np.geomspace(0.005, 20, n))) @ linalg.inv(modes), 0.3 * B
    # The first control passes down a line of states before it acts, so A is singular.
    line, A = n // 2, rng.uniform(0.8, 1.05) * unit
    A[:line], B[:line], B[line:, 0] = np.eye(line, n, -1), 0, B[line:, 0] * (line == 0)
    B[0, 0] += line > 0
    return A, B


def _cost(
    rng: np.random.Generator, kind: str, effort: float, n: int, s: int
) -> tuple[Array, Array]:
    outputs = rng.normal(size=(n if kind in ("definite", "coupled") else -(-n // 3), n + s))
    outputs[:, n:] *= 0.3 * (kind == "coupled")
    weight = outputs.T @ outputs / n + np.diag([0.0] * n + [effort] * s)
    return weight * (kind != "linear"), rng.normal(size=n + s) * (kind in ("sloped", "linear"))


def _limits(rng: np.random.Generator, instance: Instance, feedback: Array) -> dict[str, Limit]:
    """Limits around a trajectory under `feedback`, with a dither on the controls."""
    traits, (n, s) = instance.traits, instance.sizes
    dither, pace = 0.2 * rng.normal(size=s), rng.uniform(0.1, 0.6)
    dither[0] *= not traits["equalities"]  # the equality is the first control's feedback law
    state, stages = instance.start, []
    for k in range(instance.horizon):
        stages.append(np.append(state, dither * np.cos(pace * k) - feedback @ state))
        state = instance.step(stages[-1])
    path, room, is_soft = np.array(stages), traits["room"], traits["soft"]
    controls, states = path[:, n:], np.vstack([path[1:, :n], state])
    moves = np.vstack([np.diff(controls, axis=0, prepend=np.zeros((1, s))), np.zeros(s)])
    squeezed = room - 0.5 * is_soft  # so that soft limits have to give way

    def box(values: Array, margin: float) -> tuple[Array, Array, Array]:
        middle = values.mean(axis=0)
        low, high = values.min(axis=0) - margin, values.max(axis=0) + margin
        return np.eye(len(middle)), np.minimum(low, middle), np.maximum(high, middle)

    def below(matrix: Array, values: Array, margin: float) -> tuple[Array, Array, Array]:
        return matrix, np.full(len(matrix), -np.inf), (values @ matrix.T).max(axis=0) + margin

    identity, low, high = box(states, squeezed)
    low[rng.random(n) < 0.4], high[rng.random(n) < 0.4] = -np.inf, np.inf
    faces = rng.normal(size=(rng.integers(2, 6), n + s))
    faces[0, n:] = 0  # at the start, no control affects this row
    law = np.append(feedback[0], np.eye(s)[0])[np.newaxis]
    every = {
        "control_bounds": Limit(*box(controls, max(room, 0))),
        "rate_bounds": Limit(*box(moves, max(room, 0))),
        "state_bounds": Limit(identity, low, high, is_soft),
        "constraints": Limit(*below(faces, path, squeezed), is_soft),
        "equalities": Limit(law, np.zeros(1), np.zeros(1)),
        "terminal_constraints": Limit(*below(rng.normal(size=(2, n)), states[-1:], room)),
        "terminal_equalities": Limit(identity, state, state),
    }
    return {name: limit for name, limit in every.items() if traits[name]}
