"""A stand-in for python-control's systems: `ss`, `nlsys`, and those that `interconnect` makes."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from fhdp_mpc.compiler.tracing.arrays import as_array
from fhdp_mpc.compiler.tracing.boundary import nodes_of
from fhdp_mpc.compiler.tracing.scipy_objects import Standin
from fhdp_mpc.compiler.tracing.tape import refuse


class System(Standin):
    """The library's own methods keep the parameters in the system, so they cannot be traced."""

    def dynamics(self, t: Any, x: Any, u: Any = None, params: Any = None) -> Any:
        return self._evaluate(t, _flat(x), u, params or {}, of_state=True)

    def output(self, t: Any, x: Any, u: Any = None, params: Any = None) -> Any:
        return self._evaluate(t, _flat(x), u, params or {}, of_state=False)

    def _evaluate(self, t: Any, x: Any, u: Any, params: Any, *, of_state: bool) -> Any:
        system, library = self._original, sys.modules["control"]
        if isinstance(system, library.StateSpace):
            on_state, on_input = (self.A, self.B) if of_state else (self.C, self.D)
            return on_state @ x if u is None else on_state @ x + on_input @ _flat(u)
        u, params = _flat(u), self.params | params
        if isinstance(system, library.InterconnectedSystem):
            return self._connected(t, x, u, params, of_state=of_state)
        function = self.updfcn if of_state else self.outfcn
        return x[: system.noutputs] if function is None else _flat(function(t, x, u, params))

    def __getattr__(self, name: str) -> Any:
        if name in ("updfcn", "outfcn"):
            return self._copy(getattr(self._original, name))
        return super().__getattr__(name)

    def _connected(self, t: Any, x: Any, u: Any, params: Any, *, of_state: bool) -> Any:
        parts = [self._copy(each) for each in self._original.syslist]
        states = np.split(x, np.cumsum([each.nstates for each in parts])[:-1])
        ends = np.cumsum([each.ninputs for each in parts])[:-1]

        def of_parts(inputs: Any, of_state: bool) -> Any:
            each = zip(parts, states, np.split(inputs, ends), strict=True)
            return np.concatenate([
                part._evaluate(t, state, given, params, of_state=of_state)
                for part, state, given in each
                if part.nstates or not of_state
            ])  # fmt: skip

        # Signals pass through one more part in each round. They have settled when their nodes
        # have: equal values at one point would leave out slopes.
        inputs = outside = _flat(self.input_map @ u)
        for _ in range(len(parts) + 1):
            outputs = of_parts(inputs, False)
            inputs, before = _flat(self.connect_map @ outputs + outside), inputs
            if nodes_of(inputs) == nodes_of(before):
                break
        else:
            refuse(f"{self._original.name} has an algebraic loop")
        return of_parts(inputs, True) if of_state else self.output_map @ np.append(outputs, inputs)


def _flat(value: Any) -> Any:
    return as_array(value).reshape(-1)


def standin_for(value: Any, copy: Callable[[Any], Any]) -> System | None:
    """None for anything else. A user's own subclass may have other methods."""
    is_system = type(value).__module__ in ("control.nlsys", "control.statesp")
    return System(value, copy) if is_system and hasattr(value, "updfcn") else None
