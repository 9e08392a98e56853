"""Evaluates an expression with NumPy, node by node: slow, but with nothing to compile."""

from typing import Any

import numpy as np

from fhdp_mpc.compiler.graph import OPERATIONS, Expression, Graph, Loop
from fhdp_mpc.problem.validation import Array


@np.errstate(all="ignore")
def interpret(expression: Expression, point: Any, parameters: Any) -> Array:
    return np.array(_evaluated(*expression, {"point": point, "parameters": parameters}))


def _looped(loop: Loop, arguments: list[float], parameters: Any) -> list[float]:
    body = loop.body
    for _ in range(loop.count):
        if loop.stops and not arguments[0]:
            break
        buffers = {"argument": arguments, "parameters": parameters}
        arguments[: len(body.outputs)] = _evaluated(body.graph, body.outputs, buffers)
    return arguments


def _evaluated(graph: Graph, outputs: list[int], buffers: dict[str, Any]) -> list[float]:
    parameters = buffers["parameters"]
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
            case "loop":
                values[node] = _looped(payload, given, parameters)
            case "entry" | "result":
                values[node] = given[0][payload]
            case _ if node in graph.lengths:
                values[node] = np.vectorize(OPERATIONS[operation], [float])(*given)
            case _:
                values[node] = float(OPERATIONS[operation](*given))
    return [values[output] for output in outputs]
