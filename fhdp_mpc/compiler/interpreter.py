"""Evaluates an expression with NumPy, node by node: slow, but with nothing to compile."""

from typing import Any

import numpy as np

from fhdp_mpc.compiler.graph import OPERATIONS, Expression
from fhdp_mpc.problem.validation import Array


@np.errstate(all="ignore")
def interpret(expression: Expression, point: Any, parameters: Any) -> Array:
    graph, outputs = expression
    buffers = {"point": point, "parameters": parameters}
    values: dict[int, Any] = {}
    for node in graph.ancestors(outputs):
        operation, operands, payload = graph.nodes[node]
        given = [values[each] for each in operands]
        match operation:
            case "constant":
                values[node] = payload
            case "input":
                values[node] = float(buffers[payload[0]][payload[1]])
            case "lookup":
                values[node] = payload.read(parameters)[payload.place(given[0])]
            case "stored":
                values[node] = payload.read(parameters)
            case "product":
                values[node] = payload.read(parameters) @ given[0]
            case "pack":
                values[node] = np.array(given)
            case "entry":
                values[node] = given[0][payload]
            case _ if node in graph.lengths:
                values[node] = np.vectorize(OPERATIONS[operation], [float])(*given)
            case _:
                values[node] = float(OPERATIONS[operation](*given))
    return np.array([values[output] for output in outputs])
