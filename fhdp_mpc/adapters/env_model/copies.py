"""The model that calls the `step` of a private copy, as a black box."""

import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from fhdp_mpc.adapters.env_model import anatomy, private
from fhdp_mpc.adapters.env_model.anatomy import Layers, Leaf, Physics
from fhdp_mpc.adapters.env_model.cliffs import charge, find_cliffs
from fhdp_mpc.adapters.env_model.trials import Trials, UnfaithfulError, packed, unheard
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array

MOST_STATES = 500
# An env may never return from a state this many times larger than any that it has been in.
_WILD = 1000
# Of the square of a control, as a share of its range, against the rewards' spread.
_CURVATURE = 0.1


class CopiedModel:
    """The state is the leaves that a step reads and changes, then the last reward, then `alive`.

    All else is taken from the live env at each control step, in a new copy.

    Attributes:
        steps: How many steps of the env it has simulated.
    """

    def __init__(self, trials: Trials) -> None:
        self._trials = trials
        self.actions = actions = trials.actions
        self._lock = threading.Lock()
        self._prepares = False
        self.steps = 0
        self.simulators = [leaf for leaf in trials.leaves if isinstance(leaf, Physics)]
        self.kind = "a private simulator" if self.simulators else "copies of the env"
        self.states = [leaf for leaf in trials.leaves if leaf in (*trials.moving, *self.simulators)]
        fault = self._fault(self.states)
        if fault and self.simulators:
            self._prepares = True
            fault = self._fault(self.states)
        if fault:
            raise UnfaithfulError(fault)
        for leaf in list(self.states):
            if leaf not in self.simulators and self._is_never_read(leaf):
                self.states.remove(leaf)
        self.size = sum(leaf.size for leaf in self.states)
        if self.size > MOST_STATES:
            raise UnfaithfulError(f"its state has {self.size:,} numbers, past {MOST_STATES}")
        low, high = actions.bounds
        spread = np.std([each.reward for each in trials.transitions]) or 1.0
        self._curvature = (
            _CURVATURE * spread / np.where(np.isfinite(high - low), high - low, 2) ** 2
        )
        self._stepper = private.Stepper(trials.transitions[0].origin)
        seen = np.array([packed(each.before, self.states) for each in trials.transitions])
        self._reach = np.abs(seen).max(axis=0) + np.ptp(seen, axis=0)
        self._tame = _WILD * (self._reach + 1)
        rest = np.clip(0.0, low, high) if not actions.choices else low
        self._cliffs = find_cliffs(lambda x: self._outcome(x, rest), seen[0], self._reach)

    def problem(self, horizon: int) -> Problem:
        # The reward comes out of the one call that gives the next state, and is charged a stage
        # later. Effort is added to it and charged at once: that cancels, but gives Gauss–Newton
        # methods the curvature that they cannot see in the dynamics.
        curvature = self._curvature
        usual_reward = np.median([each.reward for each in self._trials.transitions])
        danger = charge(self._cliffs, horizon * float(usual_reward))
        return Problem(
            dynamics=self.dynamics,
            vectorized=True,
            cost=lambda x, u: curvature @ u**2 - x[-2] + danger(x),
            terminal_cost=lambda x: danger(x) - x[-2],
            state_size=self.size + 2,
            control_size=len(curvature),
            control_bounds=self.actions.bounds,
            horizon=horizon,
        )

    def examples(self) -> list[tuple[Array, Array]]:
        return self._trials.examples(self.states, [0.0, 1.0])

    def observe(self, live: Layers, state: Array) -> tuple[Array, dict[str, Any]]:
        with self._lock:
            self._stepper = private.Stepper(private.make_quiet(private.private_copy(live)))
            self._tame = np.maximum(self._tame, _WILD * np.abs(state))
        return np.append(state, [0.0, 1.0]), {}

    def dynamics(self, states: Array, controls: Array) -> Array:
        with self._lock, unheard():
            results = np.array(list(map(self._outcome, states[:, :-2], controls)))
        alive = states[:, -1]
        results[:, -2] = alive * results[:, -2] + controls**2 @ self._curvature
        results[:, -1] = alive * (1 - results[:, -1])
        return results

    def _outcome(self, state: Array, control: Array) -> Array:
        """NaN where a plan has left the env's domain."""
        if (np.abs(state) < self._tame).all() and np.isfinite(control).all():
            with suppress(ArithmeticError, AssertionError, LookupError, ValueError):
                return self._mixed(self._stepper, self.states, state, control, self.states)
        return np.full(self.size + 2, np.nan)

    def _mixed(
        self, stepper: Any, given: Sequence[Leaf], state: Array, control: Array, read: list[Leaf]
    ) -> Any:
        total: Any = 0.0
        for weight, action in self.actions.mixture(control):
            if weight != 0:
                self.steps += 1
                try:
                    stepper.write(given, state)
                    for leaf in self.simulators:
                        self._prepare(leaf, stepper.layers)
                    total = total + weight * stepper.step(action, read)
                finally:
                    stepper.restore()
        return total

    def _prepare(self, simulator: Physics, layers: Layers) -> None:
        data = anatomy.at(layers, simulator.path)
        if not simulator.state.is_tame(np.r_[data.qpos, data.qvel][np.newaxis])[0]:
            raise FloatingPointError("The simulation has blown up.")
        if self._prepares:  # the env reads what its last step derived, such as a body's position
            simulator.state.derive(anatomy.at(layers, simulator.path[:-1]).model, data)

    def _is_never_read(self, leaf: Leaf) -> bool:
        others = [each for each in self.states if each is not leaf]
        changes = (np.zeros_like, lambda value: 2 * abs(value) + 1, lambda value: -abs(value) - 1)
        return not any(self._fault(others, (leaf, change)) for change in changes)

    def _fault(self, leaves: list[Leaf], nudged: tuple[Leaf, Any] | None = None) -> str | None:
        """Why the trials' steps do not follow from `leaves` and from how their episodes began."""
        given = [nudged[0], *leaves] if nudged else leaves
        origins = {id(each.origin): each.origin for each in self._trials.transitions}
        steppers = {key: private.Stepper(origin) for key, origin in origins.items()}
        predictions = []
        # Backward, so that nothing that a step leaves behind can help the next.
        for each in reversed(self._trials.transitions):
            state = packed(each.before, given)
            if nudged:
                state[: nudged[0].size] = nudged[1](state[: nudged[0].size])
            try:
                stepper = steppers[id(each.origin)]
                predictions.append(self._mixed(stepper, given, state, each.control, leaves))
            except Exception as error:
                return f"a copy of it raises {type(error).__name__}: {error}"
        wrong = self._trials.mismatch(leaves, predictions[::-1])
        return wrong and (
            f"from the same state, a copy of it gives another {wrong}. It has state that is not "
            "in its attributes as numbers, or noise that is not from self.np_random"
        )
