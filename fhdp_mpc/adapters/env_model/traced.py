"""The model that is compiled from the env's own `step`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fhdp_mpc.adapters.env_model import introspection, private
from fhdp_mpc.adapters.env_model.introspection import Layers, Leaf
from fhdp_mpc.adapters.env_model.isolation import isolated
from fhdp_mpc.adapters.env_model.noise import make_quiet
from fhdp_mpc.adapters.env_model.softening import softened
from fhdp_mpc.adapters.env_model.trials import (
    Stepper,
    Transition,
    Trials,
    UnfaithfulError,
    packed,
    same,
)
from fhdp_mpc.compiler.graph import Expression, Graph
from fhdp_mpc.compiler.tracing import UntraceableError, as_function, trace
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.problem.parameters import ParameterLayout
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array

# Where episodes end, a plan could else put off a last reward for ever, to the end of its horizon.
_DISCOUNT = 0.99
_UNCHANGING = (int, float, np.generic)
# Noise at its mean stands for the rest while its extremes shift the mean outcome by less than
# this share of that outcome's range.
_BEARABLE_BIAS = 0.05


class TracedModel:
    """The state is the leaves that a step changes and that matter, then `alive` if episodes end.

    Those that it only reads are parameters, or else are frozen into the code and watched.

    Args:
        follows_settings: Whether every float is a parameter, or only those seen to vary.

    Raises:
        UntraceableError, UnfaithfulError: The step cannot be compiled.
    """

    kind = "the env's step, compiled"

    def __init__(self, live: Layers, trials: Trials, *, follows_settings: bool) -> None:
        self.actions, self._trials, self._live = trials.actions, trials, live
        self._origin = trials.origin
        small = [
            leaf
            for leaf in trials.leaves
            if leaf.size <= introspection.LARGEST_SETTING or leaf in trials.varying
        ]
        free = [
            leaf
            for leaf in small
            if leaf in trials.varying or (follows_settings and leaf.form.is_real)
        ]
        self.states, settings, free = self._roles(small, free)
        self._settings = introspection.named(settings)
        self._layout = ParameterLayout({name: leaf.shape for name, leaf in self._settings.items()})
        self.size = sum(leaf.size for leaf in self.states)
        self._steps = self._trace(self._origin)
        self._check()
        self._check_noise()

        first = trials.transitions[0].before
        self._known = {leaf: first[leaf] for leaf in trials.leaves if leaf not in free}
        self._known |= {leaf: first[leaf] for leaf in settings}
        self._objects: dict[Leaf, Any] = {}
        self._labels = introspection.labels_of(self._origin)
        self._witness = Stepper(self._origin)
        self._replay = self._replayed(self._witness, trials.transitions[0])
        self._softened = [self._soften(step) for step in self._steps]
        self._ends = any(step.graph.value(step.outputs[-1]) != 0 for step in self._steps)

    def problem(self, horizon: int, hold: int) -> Problem:
        """A stage is `hold` steps of the env."""
        functions = [as_function(step, self._layout) for step in self._softened]
        mixture, size, ends = self.actions.mixture, self.size, self._ends

        def outcome(x: Array, u: Array, p: Any) -> Any:
            state, alive, total = x[:size], x[-1] if ends else 1, 0
            for _ in range(hold):
                pairs = zip(mixture(u), functions, strict=True)
                after: Any = sum(weight * function(state, u, p) for (weight, _), function in pairs)
                state, total = after[:size], total + alive * after[-2]
                alive = alive * (1 - after[-1])
            return [*state, *[_DISCOUNT * alive] * ends], -total

        return Problem(
            dynamics=lambda x, u, p: outcome(x, u, p)[0],
            cost=lambda x, u, p: outcome(x, u, p)[1],
            state_size=size + ends,
            control_size=len(self.actions.bounds[0]),
            control_bounds=self.actions.bounds,
            horizon=horizon,
            parameters=self._values(self._known),
        )

    def examples(self) -> list[tuple[Array, Array]]:
        return self._trials.examples(self.states, [1.0] * self._ends)

    def observe(self, *, is_first: bool) -> tuple[Array, dict[str, Any]] | None:
        """The problem's state, and the parameters that the env has changed. None if it is stale."""
        live = self._live
        changed = {
            leaf: now
            for leaf, known in self._known.items()
            if self._may_differ(leaf, live)
            and not same(now := introspection.reading(leaf, live), known)
        }
        labels = {path: introspection.found_at(live, path) for path in self._labels}
        is_frozen = any(leaf not in self._settings.values() for leaf in changed)
        # Only a global, or the like, can change what a private copy does.
        replay = self._replayed(self._witness, self._trials.transitions[0])
        is_suspect = is_first or is_frozen or not same(replay, self._replay)
        is_suspect |= any(labels[path] is not each for path, each in self._labels.items())
        is_lost = any(changed.get(leaf, 0) is None for leaf in self._settings.values())
        if is_lost or (is_suspect and not self._traces_alike(live)):
            return None
        self._known |= changed
        self._labels, self._replay = labels, replay
        state = packed(
            {leaf: introspection.reading(leaf, live) for leaf in self.states}, self.states
        )
        return np.append(state, 1.0) if self._ends else state, self._values(changed)

    def _may_differ(self, leaf: Leaf, live: Layers) -> bool:
        """Most settings are the very objects that they were, and need no reading."""
        value = introspection.found_at(live, leaf.path)
        if self._objects.get(leaf, self) is value:
            return False
        self._objects[leaf] = value if isinstance(value, _UNCHANGING) else self
        return True

    def _traces_alike(self, live: Layers) -> bool:
        try:
            with isolated(is_tracing=True):
                steps = self._trace(make_quiet(private.private_copy(live)))
        except UntraceableError:
            return False
        graph = Graph()  # in one graph, equal nodes are the same node
        old, new = (
            [graph.inline(step.graph, step.outputs, {}) for step in each]
            for each in (self._steps, steps)
        )
        return old == new

    def _values(self, readings: Any) -> dict[str, Any]:
        return {
            name: readings[leaf].reshape(leaf.shape)
            for name, leaf in self._settings.items()
            if leaf in readings
        }

    def _roles(
        self, leaves: Sequence[Leaf], free: Sequence[Leaf]
    ) -> tuple[list[Leaf], list[Leaf], list[Leaf]]:
        """The states and the settings, and all that were left free to find them.

        A trace sees every branch, and so changes that no trial has met.
        """
        stepper = Stepper(self._origin)

        def before_and_after(x: Array, action: Any, p: Any) -> Any:
            stepper.write(free, x)
            before = [leaf.read(stepper.layers) for leaf in leaves]
            after = stepper.step(action, leaves)
            stepper.restore()
            return np.concatenate([*before, after])

        owners = [leaf for leaf in leaves for _ in range(leaf.size)]
        inputs = [leaf for leaf in free for _ in range(leaf.size)]
        steps = self._trace_each_action(before_and_after, len(inputs), ParameterLayout({}))
        writes = [
            (leaf, step.graph, after)
            for step in steps
            for leaf, before, after in zip(
                owners, step.outputs, step.outputs[len(owners) :], strict=False
            )
            if before != after
        ]
        moving = {leaf for leaf, _, _ in writes}
        if not moving.issubset(free):
            return self._roles(leaves, [leaf for leaf in leaves if leaf in free or leaf in moving])

        needed: set[Leaf] = set()
        pending = [(step.graph, output) for step in steps for output in step.outputs[-2:]]
        while pending:
            graph, root = pending.pop()
            nodes = (graph.nodes[index] for index in graph.ancestors([root]))
            places = [node.payload[1] for node in nodes if node.operation == "input"]
            found = {inputs[place] for place in places if place < len(inputs)} - needed
            needed |= found
            pending += [(graph, after) for leaf, graph, after in writes if leaf in found]
        if not needed & moving:
            raise UnfaithfulError("its reward depends on no state in its attributes")
        states = [leaf for leaf in free if leaf in needed & moving]
        return states, [leaf for leaf in free if leaf in needed - moving], list(free)

    def _trace(self, layers: Layers) -> list[Expression]:
        stepper, states = Stepper(layers), self.states
        names, given = list(self._settings), [*states, *self._settings.values()]

        def step(x: Array, action: Any, p: Any) -> Any:
            stepper.write(given, np.concatenate([x, *(np.ravel(p[name]) for name in names)]))
            after = stepper.step(action, states)
            stepper.restore()
            return after

        return self._trace_each_action(step, self.size, self._layout)

    def _trace_each_action(
        self, step: Callable[..., Any], state_size: int, layout: ParameterLayout
    ) -> list[Expression]:
        mixture, control_size = self.actions.mixture, len(self.actions.bounds[0])

        def under(index: int) -> UserFunction:
            return UserFunction("step", lambda x, u, p: step(x, mixture(u)[index][1], p), None)

        return [
            trace(under(index), state_size, control_size, layout, widen=True)
            for index in range(len(self.actions.choices) or 1)
        ]

    def _on_trials(self, expression: Expression) -> Array:
        function, settings = as_function(expression, self._layout), list(self._settings.values())
        return np.array([
            function(
                packed(each.before, self.states),
                each.control,
                self._layout.unpack(packed(each.before, settings)),
            )
            for each in self._trials.transitions
        ])  # fmt: skip

    def _check(self) -> None:
        outcomes = np.stack([self._on_trials(step) for step in self._steps], axis=1)
        mixtures = (self.actions.mixture(each.control) for each in self._trials.transitions)
        taken = [np.argmax([weight for weight, _ in mixture]) for mixture in mixtures]
        if wrong := self._trials.mismatch(self.states, outcomes[np.arange(len(taken)), taken]):
            raise UnfaithfulError(f"its compiled step gives another {wrong}")

    def _replayed(self, stepper: Stepper, transition: Transition) -> Array:
        given = [*self.states, *self._settings.values()]
        stepper.write(given, packed(transition.before, given))
        after = stepper.step(self.actions.to_action(transition.control), self.states)
        stepper.restore()
        return after

    def _check_noise(self) -> None:
        """The mean draw must give the mean outcome. It does not where noise picks a branch."""
        steppers = [Stepper(make_quiet(private.private_copy(self._origin), s)) for s in (-1, 0, 1)]
        low, mean, high = np.array(
            [[self._replayed(one, each) for each in self._trials.transitions] for one in steppers]
        )
        bias = np.abs((low + high) / 2 - mean).mean(axis=0)
        if (bias > _BEARABLE_BIAS * np.ptp([*low, *high], axis=0) + 1e-9).any():
            raise UnfaithfulError("its noise does not average out")

    def _soften(self, step: Expression) -> Expression:
        graph = Graph()
        *state, reward, ending = graph.inline(step.graph, step.outputs, {})
        soft = softened(
            graph, reward, ending, lambda nodes: self._on_trials(Expression(graph, nodes))
        )
        return Expression(graph, [*state, *soft])
