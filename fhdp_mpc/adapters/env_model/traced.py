"""The model that is compiled from the env's own `step`."""

import keyword
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fhdp_mpc.adapters.env_model import anatomy, private
from fhdp_mpc.adapters.env_model.anatomy import Layers, Leaf, Numbers
from fhdp_mpc.adapters.env_model.softening import softened
from fhdp_mpc.adapters.env_model.trials import Trials, UnfaithfulError, packed, same, unheard
from fhdp_mpc.compiler.graph import Expression, Graph
from fhdp_mpc.compiler.tracing import UntraceableError, as_function, trace
from fhdp_mpc.problem.functions import UserFunction
from fhdp_mpc.problem.parameters import ParameterLayout
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array

_LARGEST_SETTING = 64  # a larger array that never changes is a table
# Where episodes end, a plan could else put off a last reward for ever, to the end of its horizon.
_DISCOUNT = 0.99
_UNCHANGING = (int, float, str, np.generic, type(None))


class TracedModel:
    """The state is the leaves that a step changes and that matter, then `alive` if episodes end.

    Those that it only reads are parameters, or else are frozen into the code and watched.

    Args:
        follows_settings: Whether every float is a parameter, or only those seen to vary.

    Raises:
        UntraceableError, UnfaithfulError: The step cannot be compiled.
    """

    kind = "the env's step, compiled"

    def __init__(self, trials: Trials, *, follows_settings: bool) -> None:
        self.actions, self._trials = trials.actions, trials
        self._origin = trials.transitions[0].origin
        small = [
            leaf
            for leaf in trials.leaves
            if isinstance(leaf, Numbers)
            and (leaf.size <= _LARGEST_SETTING or leaf in trials.varying)
        ]
        free: list[Leaf] = [
            leaf for leaf in small if leaf in trials.varying or (follows_settings and leaf.is_real)
        ]
        self.states, settings, free = self._roles(small, free)
        self._settings = dict(zip(_names(settings), settings, strict=True))
        self._layout = ParameterLayout(
            {name: _shape(leaf) for name, leaf in self._settings.items()}
        )
        self.size = sum(leaf.size for leaf in self.states)
        self._steps = self._trace(self._origin)
        self._check()

        first = trials.transitions[0].before
        self._known = {leaf: first[leaf] for leaf in trials.leaves if leaf not in free}
        self._known |= {leaf: first[leaf] for leaf in settings}
        self._objects: dict[Leaf, Any] = {}
        self._softened = [self._soften(step) for step in self._steps]
        self._ends = any(step.graph.value(step.outputs[-1]) != 0 for step in self._steps)

    def problem(self, horizon: int) -> Problem:
        functions = [as_function(step, self._layout) for step in self._softened]
        mixture, size, ends = self.actions.mixture, self.size, self._ends

        def outcome(x: Array, u: Array, p: Any) -> Any:
            pairs = zip(mixture(u), functions, strict=True)
            return sum(weight * function(x[:size], u, p) for (weight, _), function in pairs)

        def dynamics(x: Array, u: Array, p: Any) -> Any:
            *state, _, ending = outcome(x, u, p)
            return [*state, _DISCOUNT * x[-1] * (1 - ending)] if ends else state

        def cost(x: Array, u: Array, p: Any) -> Any:
            return -outcome(x, u, p)[-2] * (x[-1] if ends else 1)

        return Problem(
            dynamics=dynamics,
            cost=cost,
            state_size=size + ends,
            control_size=len(self.actions.bounds[0]),
            control_bounds=self.actions.bounds,
            horizon=horizon,
            parameters=self._values(self._known),
        )

    def examples(self) -> list[tuple[Array, Array]]:
        return self._trials.examples(self.states, [1.0] * self._ends)

    def observe(self, live: Layers, state: Array) -> tuple[Array, dict[str, Any]]:
        """The problem's state, and the parameters that the env has changed."""
        changed = {
            leaf: now
            for leaf, known in self._known.items()
            if self._may_differ(leaf, live) and not same(now := anatomy.reading(leaf, live), known)
        }
        frozen = [leaf for leaf in changed if leaf not in self._settings.values()]
        lost = [leaf for leaf in self._settings.values() if changed.get(leaf, 0) is None]
        if lost or (frozen and not self._traces_alike(live)):
            self._objects.clear()
            raise ValueError(
                f"The env's {(lost or frozen)[0].name} has changed since its step was compiled. "
                'Call from_env(env, model="env") again.'
            )
        self._known |= changed
        return np.append(state, 1.0) if self._ends else state, self._values(changed)

    def _may_differ(self, leaf: Leaf, live: Layers) -> bool:
        """Most settings are the very objects that they were, and need no reading."""
        try:
            value = anatomy.at(live, leaf.path)
        except (AttributeError, LookupError, TypeError):
            return True
        if self._objects.get(leaf, self) is value:
            return False
        self._objects[leaf] = value if isinstance(value, _UNCHANGING) else self
        return True

    def _traces_alike(self, live: Layers) -> bool:
        try:
            with unheard():
                steps = self._trace(private.make_quiet(private.private_copy(live)))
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
            name: readings[leaf].reshape(_shape(leaf))
            for name, leaf in self._settings.items()
            if leaf in readings
        }

    def _roles(
        self, leaves: Sequence[Leaf], free: Sequence[Leaf]
    ) -> tuple[list[Leaf], list[Leaf], list[Leaf]]:
        """The states and the settings, and all that were left free to find them.

        A trace sees every branch, and so changes that no trial has met.
        """
        stepper = private.Stepper(self._origin)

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
        stepper, states = private.Stepper(layers), self.states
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

    def _soften(self, step: Expression) -> Expression:
        graph = Graph()
        *state, reward, ending = graph.inline(step.graph, step.outputs, {})
        soft = softened(
            graph, reward, ending, lambda nodes: self._on_trials(Expression(graph, nodes))
        )
        return Expression(graph, [*state, *soft])


def _shape(leaf: Leaf) -> tuple[int, ...]:
    shape = leaf.form.shape if isinstance(leaf, Numbers) else None
    return shape or (() if leaf.size == 1 else (leaf.size,))


def _names(leaves: Sequence[Leaf]) -> list[str]:
    """Python names, as near to the attributes' own as they can be."""
    names: list[str] = []
    for leaf in leaves:
        name = re.sub(r"\W", "_", leaf.name, flags=re.ASCII)
        while name in names or keyword.iskeyword(name):
            name += "_"
        names.append(name)
    return names
