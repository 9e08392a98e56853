"""The model that is compiled from the env's own `step`."""

from collections import deque
from typing import Any

import numpy as np

from fhdp_mpc.adapters.env_model import introspection
from fhdp_mpc.adapters.env_model.angles import angles_in
from fhdp_mpc.adapters.env_model.introspection import Contents, Layers, Leaf
from fhdp_mpc.adapters.env_model.isolation import isolated
from fhdp_mpc.adapters.env_model.noise import quiet_copy
from fhdp_mpc.adapters.env_model.softening import planned_step
from fhdp_mpc.adapters.env_model.stepper import Stepper
from fhdp_mpc.adapters.env_model.trials import Trials, UnfaithfulError, packed
from fhdp_mpc.compiler.graph import Expression, Graph
from fhdp_mpc.compiler.interpreter import interpret
from fhdp_mpc.compiler.tracing import UntraceableError, as_function, trace
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.problem.parameters import ParameterLayout
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array

# Where episodes end, a plan could else put off a last reward for ever, to the end of its horizon.
_DISCOUNT = 0.99
_EXAMPLES = 4
# Noise at its mean stands for the rest while its extremes shift the mean outcome by less than
# this share of that outcome's range.
_BEARABLE_BIAS = 0.05


class TracedModel:
    """The state is the leaves that a step changes and that matter, then `alive` if episodes end.

    Those that it only reads are parameters. All else is frozen into the code, and watched.

    Args:
        follows_settings: Whether every float is a parameter, or only those seen to vary.

    Raises:
        UntraceableError, UnfaithfulError: The step cannot be compiled.
    """

    kind = "the env's step, compiled"

    def __init__(self, live: Layers, trials: Trials, *, follows_settings: bool) -> None:
        self.actions, self._trials, self.live = trials.actions, trials, live
        self._witness = Stepper(trials.origin)
        free = [
            leaf
            for leaf in trials.leaves
            if leaf in trials.varying or (follows_settings and leaf.is_setting(trials.origin))
        ]
        self._states, settings, free = self._roles(free)
        self._given, self.settings = self._states + settings, introspection.named(settings)
        self._layout = ParameterLayout({name: leaf.shape for name, leaf in self.settings.items()})
        self._size = sum(leaf.size for leaf in self._states)
        known = [leaf for leaf in self._given if leaf.fits(trials.start.get(leaf.path))]
        if not np.isfinite(packed(trials.start, known)).all():
            raise UnfaithfulError("it starts from numbers that are not finite")
        self._step = self._trace(self._witness)
        outcomes = self._on_trials(self._step)
        trials.check(self._states, outcomes.reshape(len(outcomes), -1, self._size + 2))
        self._check_noise()
        self._planned = planned_step(self._step, self._size, self._on_trials)
        graph, outputs = self._planned
        self._ends = any(graph.value(each) != 0 for each in outputs[:: -self._size - 2])
        self._unwatched = trials.moving | {leaf.path for leaf in free}
        self._frozen: tuple[Contents, bytes] = {}, b""

    def problem(self, horizon: int, hold: int) -> Problem:
        """A stage is `hold` steps of the env."""
        function = as_function(self._planned, self._layout)
        weights, size, ends = self.actions.weights, self._size, self._ends

        def outcome(x: Array, u: Array, p: Any) -> Any:
            state, alive, total = x[:size], x[-1] if ends else 1, 0
            for _ in range(hold):
                branches = zip(weights(u), function(state, u, p).reshape(-1, size + 2), strict=True)
                after: Any = sum(weight * branch for weight, branch in branches)
                state, total = after[:size], total + alive * after[-2]
                alive = alive * (1 - after[-1])
            return [*state, *[_DISCOUNT * alive] * ends], -total

        problem = Problem(
            dynamics=lambda x, u, p: outcome(x, u, p)[0],
            cost=lambda x, u, p: outcome(x, u, p)[1],
            state_size=size + ends,
            control_size=len(self.actions.bounds[0]),
            control_bounds=self.actions.bounds,
            horizon=horizon,
            parameters=introspection.values_of(self.settings, self._trials.origin),
        )
        few = self._trials.transitions[:: len(self._trials.transitions) // _EXAMPLES or 1]
        points = [(np.r_[packed(one.before, self._states), [1] * ends], one.control) for one in few]
        return problem.replace(angles=angles_in(problem, points))

    def state(self) -> Array:
        """The live env's. Zeros stand for numbers that only a step will bring."""
        parts = [leaf.numbers_in(self.live) or bytes(8 * leaf.size) for leaf in self._states]
        return np.array(np.frombuffer(b"".join(parts)).tolist() + [1.0] * self._ends)

    def is_current(self, *, is_first: bool) -> bool:
        """Whether the live env would compile to the same code. Tracing it is slow."""
        # Only a global, or the like, can change what a private copy does.
        action = self.actions.to_action(self._trials.transitions[0].control)
        replay = self._witness([], np.empty(0), action, self._states)
        now = introspection.contents(self.live, but=self._unwatched), replay.tobytes()
        if is_first or now != self._frozen:
            if not self._traces_alike():
                return False
            # What grows within an episode to no effect is a log, such as a trail that is drawn.
            for path in () if is_first else introspection.differences(self._frozen[0], now[0]):
                if path in now[0] and isinstance(introspection.at(self.live, path), list | deque):
                    self._unwatched.add(path)
            self._frozen = introspection.contents(self.live, but=self._unwatched), now[1]
        return True

    def _traces_alike(self) -> bool:
        try:
            with isolated(self.live, is_tracing=True):
                now = self._trace(Stepper(quiet_copy(self.live)))
        except UntraceableError:
            return False
        graph = Graph()  # in one graph, equal nodes are the same node
        return graph.inline(*now, {}) == graph.inline(*self._step, {})

    def _roles(self, free: list[Leaf]) -> tuple[list[Leaf], list[Leaf], list[Leaf]]:
        """The states and the settings, and all that were left free to find them.

        A trace sees every branch, and so changes that no trial has met.
        """
        leaves = [
            leaf
            for leaf in self._trials.leaves
            if leaf.size <= introspection.LARGEST_SETTING or leaf in free
        ]
        stepper, branches = self._witness, self.actions.branches
        owners = [leaf for leaf in leaves for _ in range(leaf.size)]
        inputs = [leaf for leaf in free for _ in range(leaf.size)]
        graph, outputs = self._traced(
            lambda x, u, p: [stepper(free, x, each, leaves) for each in [None, *branches(u)]],
            len(inputs),
            ParameterLayout({}),
        )
        before, *rows = np.reshape(outputs, (-1, len(owners) + 2)).tolist()
        writes = [
            (leaf, row[i]) for row in rows for i, leaf in enumerate(owners) if row[i] != before[i]
        ]
        moving = {leaf for leaf, _ in writes}
        if not moving.issubset(free):
            return self._roles([leaf for leaf in leaves if leaf in free or leaf in moving])

        needed: set[Leaf] = set()
        roots, places = [each for row in rows for each in row[-2:]], graph.inputs("point")
        while roots:
            read = set(graph.ancestors(roots))
            found = {leaf for i, leaf in enumerate(inputs) if places.get(i) in read} - needed
            needed |= found
            roots = [after for leaf, after in writes if leaf in found]
        if not needed & moving:
            raise UnfaithfulError("its reward depends on no state in its attributes")
        states = [leaf for leaf in free if leaf in needed & moving]
        return states, [leaf for leaf in free if leaf in needed - moving], free

    def _trace(self, stepper: Stepper) -> Expression:
        """For each branch in turn: the next state, the reward and the ending."""
        names, given, states = list(self.settings), self._given, self._states
        branches = self.actions.branches

        def step(x: Array, u: Array, p: Any) -> Any:
            values = np.concatenate([x, *(np.ravel(p[name]) for name in names)])
            return [stepper(given, values, each, states) for each in branches(u)]

        return self._traced(step, self._size, self._layout)

    def _traced(self, rows: Any, state_size: int, layout: ParameterLayout) -> Expression:
        function = UserFunction("step", lambda x, u, p: np.concatenate(rows(x, u, p)), None)
        return trace(function, state_size, len(self.actions.bounds[0]), layout, widen=True)

    def _on_trials(self, expression: Expression) -> Array:
        points = (
            (np.split(packed(each.before, self._given), [self._size]), each.control)
            for each in self._trials.transitions
        )
        return np.array([interpret(expression, np.r_[x, u], p) for (x, p), u in points])

    def _check_noise(self) -> None:
        """The mean draw must give the mean outcome. It does not where noise picks a branch."""
        given, transitions = self._given, self._trials.transitions
        points = [(packed(one.before, given), one.control) for one in transitions]
        low, mean, high = (
            np.array([step(given, x, self.actions.to_action(u), self._states) for x, u in points])
            for step in (Stepper(quiet_copy(self._trials.origin, side)) for side in (-1, 0, 1))
        )
        bias = np.abs((low + high) / 2 - mean).mean(axis=0)
        if (bias > _BEARABLE_BIAS * np.ptp([*low, *high], axis=0) + 1e-9).any():
            raise UnfaithfulError("its noise does not average out")
