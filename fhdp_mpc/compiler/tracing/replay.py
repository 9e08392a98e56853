"""From an expression back to a function, which a `Problem` can take."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fhdp_mpc.compiler.graph import Expression
from fhdp_mpc.compiler.interpreter import interpret
from fhdp_mpc.compiler.tracing.arrays import as_array
from fhdp_mpc.compiler.tracing.boundary import nodes_of, symbols_at
from fhdp_mpc.compiler.tracing.tape import current, is_recording
from fhdp_mpc.problem.parameters import ParameterLayout


def as_function(expression: Expression, layout: ParameterLayout) -> Callable[..., Any]:
    """f(x, u, p), for numbers and for symbols. `layout` is the one that it was traced with."""

    def function(x: Any, u: Any, p: Any) -> Any:
        buffers = {"point": [x, u], "parameters": [p[name] for name in layout.shapes]}
        if not is_recording():
            rows = (np.concatenate([[], *map(np.ravel, parts)]) for parts in buffers.values())
            return interpret(expression, *rows)
        inputs: dict[tuple[str, int], int] = {}
        for buffer, parts in buffers.items():
            nodes = [node for part in parts for node in nodes_of(as_array(part))]
            inputs |= {(buffer, index): node for index, node in enumerate(nodes)}
        return symbols_at(current().graph.inline(*expression, inputs))

    return function
