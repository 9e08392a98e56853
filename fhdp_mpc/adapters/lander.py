"""Gymnasium's LunarLander, with discrete or continuous actions: a model, a cost and the maps.

The model is one rigid body, with the engines' noise at its mean. It needs no Box2D.
"""

from typing import Any

import numpy as np

from fhdp_mpc.adapters.adapter import Adapter
from fhdp_mpc.adapters.maps import entries
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array

_DT = 0.02
_TOUCHDOWN = 0.6  # m/s, which the legs bear with ease
# Metres, or metres a second, for each unit that is observed.
_UNITS = np.array([10, 20 / 3, 5, 7.5, 1, 2.5])
# Of the hull with its legs, in SI units. The side engines act this far above the centre of mass.
_BODY = {"mass": 4.96, "inertia": 0.92, "lever": 0.38, "main_force": 86.7, "side_force": 12.0}


def lunar_lander(env: Any) -> Adapter:
    """State: position from the pad, velocity, tilt, its rate, and 1 while both legs are down.

    The controls are the engines' shares of their full force.
    """

    def fly(x: Array, u: Array, p: Any) -> Any:
        across, height, drift, climb, tilt, spin, is_down = x
        main, side = p.main_force * u[0] / p.mass, p.side_force * u[1] / p.mass
        drift += _DT * (side * np.cos(tilt) - main * np.sin(tilt))
        climb += _DT * (side * np.sin(tilt) + main * np.cos(tilt) + p.gravity)
        spin -= _DT * side * p.mass * p.lever / p.inertia
        drift, climb, spin = (1 - is_down) * np.array([drift, climb, spin])  # the ground holds it
        moved = across + _DT * drift, height + _DT * climb
        return [*moved, drift, climb, tilt + _DT * spin, spin, is_down]

    def away(x: Array) -> Any:
        across, height, drift, climb, tilt, spin, _ = x
        above = np.maximum(height, 0)
        too_fast = np.maximum(-climb - _TOUCHDOWN - above, 0)
        too_wide = np.maximum(np.abs(across) - 0.5 - above, 0)  # the hills are not observed
        steady = across**2 + 0.7 * drift**2 + 30 * tilt**2 + 3 * spin**2
        return 1.5 * height + steady + 8 * too_fast**2 + 3 * too_wide**2

    problem = Problem(
        dynamics=fly,
        cost=lambda x, u: away(x) + 0.3 * (u @ u),
        terminal_cost=lambda x: 10 * away(x),
        state_size=7,
        control_size=2,
        horizon=60,
        control_bounds=([0, -1], [1, 1]),
        constraints=None if env.continuous else _one_at_a_time,
        parameters=_BODY | {"gravity": env.gravity},
        dt=_DT,
    )
    to_action = _lander_throttles if env.continuous else _lander_engine
    return Adapter(problem, to_state=_lander_state, to_action=to_action)


def _one_at_a_time(x: Array, u: Array) -> Any:
    return [u[0] + u[1] - 1, u[0] - u[1] - 1]


def _lander_state(observation: Any) -> Array:
    *motion, left, right = entries(observation, 8)
    return np.array([*(_UNITS * np.array(motion)), left * right])


def _lander_throttles(control: Array) -> Array:
    """An engine is off, or gives at least half its force. The nearest is taken."""
    main, side = control
    main = max(2 * main - 1, 1e-3) if main > 0.25 else -1.0
    side = np.sign(side) * max(abs(side), 0.501) if abs(side) > 0.25 else 0.0
    return np.array([main, side], np.float32)


def _lander_engine(control: Array) -> int:
    """The one with the largest share of the step. What the engines leave is that of idling."""
    main, side = control
    if max(main, abs(side)) < 1 - main - abs(side):
        return 0
    return 2 if main >= abs(side) else 3 if side > 0 else 1
