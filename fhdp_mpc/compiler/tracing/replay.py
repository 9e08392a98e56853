"""From an expression back to a function, which a `Problem` can take."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fhdp_mpc.compiler.graph import Expression, Graph
from fhdp_mpc.compiler.tracing.arrays import as_array
from fhdp_mpc.compiler.tracing.boundary import nodes_of, symbols_at
from fhdp_mpc.compiler.tracing.tape import current, is_recording
from fhdp_mpc.problem.parameters import ParameterLayout


def as_function(expression: Expression, layout: ParameterLayout) -> Callable[..., Any]:
    """f(x, u, p), for numbers and for symbols. `layout` is the one that it was traced with."""
    source, outputs = expression

    def function(x: Any, u: Any, p: Any) -> Any:
        buffers = {"point": [x, u], "parameters": [p[name] for name in layout.shapes]}
        is_traced = is_recording()
        graph = current().graph if is_traced else Graph()
        inputs: dict[tuple[str, int], int] = {}
        for buffer, parts in buffers.items():
            if is_traced:
                nodes = [node for part in parts for node in nodes_of(as_array(part))]
            else:  # a graph folds its constants
                nodes = [graph.constant(number) for part in parts for number in np.ravel(part)]
            inputs |= {(buffer, index): node for index, node in enumerate(nodes)}
        results = graph.inline(source, outputs, inputs)
        return symbols_at(results) if is_traced else np.array(list(map(graph.value, results)))

    return function
