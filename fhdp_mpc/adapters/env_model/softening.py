"""Gives a traced step's jumps a slope, so that a local solver can see them coming.

A test that decides the end of an episode, or a jump in the reward, becomes the chance that it
holds: a logistic function of its margin. Where random play usually is, it is nearly 0 or 1.
"""

from collections.abc import Callable

import numpy as np

from fhdp_mpc.compiler.graph import Expression, Graph
from fhdp_mpc.problem.validation import Array

_TESTS = ("less", "less_equal")
# The usual margin spans at least this many of the logistic function's widths. It spans more
# where a large jump would else shift the usual reward by over this share of its spread.
_LEAST_WIDTHS, _MOST_WIDTHS = 6.0, 16.0
_BEARABLE_SHIFT = 0.01

Sampler = Callable[[Expression], Array]  # its outputs in the trials, by column


def planned_step(step: Expression, size: int, sampled: Sampler) -> Expression:
    """`step` gives a state of `size`, a reward and an ending, for each branch in turn.

    A step that raises gives NaN. But where only its clock decides that, as at the end of a table
    of references, the episode is over by then: nothing moves, and nothing is paid.
    """
    graph = Graph()
    outputs, is_sound = _without_fault(graph, graph.inline(*step, {}))
    rows = np.reshape(outputs, (-1, size + 2)).tolist()
    otherwise = [graph.constant(np.nan)] * (size + 1) + [graph.zero]
    if _follows_clock(graph, is_sound, [row[:size] for row in rows]):
        otherwise = [graph.input("point", index) for index in range(size)] + [graph.zero] * 2
    outputs = []
    for *state, reward, ending in rows:
        pairs = zip(state + _softened(graph, reward, ending, sampled), otherwise, strict=True)
        outputs += [graph.apply("select", is_sound, *pair) for pair in pairs]
    return Expression(graph, outputs)


def _without_fault(graph: Graph, outputs: list[int]) -> tuple[list[int], int]:
    """A trace that can raise adds select(is_sound, 0, NaN) to each output. This undoes that."""
    for fault in (outputs[-1], *graph.nodes[outputs[-1]].operands):
        operation, operands, _ = graph.nodes[fault]
        if operation == "select" and np.isnan(graph.value(operands[2]) or 0):
            sums = [graph.nodes[each].operands if each != fault else () for each in outputs]
            return [max({*terms} - {fault}, default=graph.zero) for terms in sums], operands[0]
    return outputs, graph.one


def _follows_clock(graph: Graph, node: int, states: list[list[int]]) -> bool:
    """Whether it reads only states that no action and no other state changes."""
    places = {each: index for index, each in graph.inputs("point").items()}
    read = {places[each] for each in graph.ancestors([node]) if each in places}
    return all(
        index < len(row)
        and row[index] == states[0][index]
        and read >= {places[each] for each in graph.ancestors([row[index]]) if each in places}
        for index in read
        for row in states
    )


def _softened(graph: Graph, reward: int, ending: int, sampled: Sampler) -> list[int]:
    """The expected reward and the chance of ending."""
    half, chances = graph.constant(0.5), {}
    for test in sorted(_deciding(graph, ending) | _paying(graph, reward)):
        margin = graph.apply("sub", *graph.nodes[test].operands[::-1])
        if 0 < (width := _width(graph, test, reward, sampled)) < np.inf:
            swing = graph.apply("tanh", graph.apply("mul", margin, graph.constant(0.5 / width)))
            chances[test] = graph.apply("mul", half, graph.apply("add", graph.one, swing))
    return _expected(graph, [reward, ending], chances)


def _width(graph: Graph, test: int, reward: int, sampled: Sampler) -> float:
    sides = graph.nodes[test].operands
    outcomes = [_expected(graph, [reward], {test: truth})[0] for truth in (graph.one, graph.zero)]
    low, high, if_true, if_false = sampled(Expression(graph, [*sides, *outcomes])).T
    usual, other = (if_true, if_false) if np.median(high - low) > 0 else (if_false, if_true)
    margin, jump, spread = np.median(abs(high - low)), np.mean(other - usual), np.std(usual)
    limits = [abs(side[0]) for side in (low, high) if side[0] and not np.ptp(side)]
    if jump < 0 and limits:  # a small obstacle stays small, however far from it play begins
        margin = min(margin, 2 * limits[0])
    widths = np.log(abs(jump) / (_BEARABLE_SHIFT * spread)) if jump and spread > 1e-9 else 0
    return float(margin / np.clip(widths, _LEAST_WIDTHS, _MOST_WIDTHS))


def _expected(graph: Graph, roots: list[int], chances: dict[int, int]) -> list[int]:
    """`roots`, with each test of `chances` holding by that chance."""
    ancestors, soft = graph.ancestors(roots), dict(chances)
    truths = _truths(graph, ancestors)
    for index in ancestors:
        operation, operands, payload = graph.nodes[index]
        if index in soft or soft.keys().isdisjoint(operands):
            continue
        inputs = [soft.get(each, each) for each in operands]
        if operation == "select" and operands[0] in soft and operands[0] in truths:
            # `a or b` is select(a, a, b), and within a branch its test is certain.
            yes = graph.one if operands[1] == operands[0] else inputs[1]
            no = graph.zero if operands[2] == operands[0] else inputs[2]
            soft[index] = _blend(graph, inputs[0], yes, no)
        elif operation == "select":
            soft[index] = graph.apply(operation, operands[0], *inputs[1:])
        elif operation in (*_TESTS, "equal"):
            if (negated := _negated(graph, index, truths)) in soft:
                soft[index] = graph.apply("sub", graph.one, soft[negated])
        else:  # of two truths, "or" is the larger, and "and" the smaller or the product
            soft[index] = graph.apply(operation, *inputs, payload=payload)
    return [soft.get(root, root) for root in roots]


def _blend(graph: Graph, chance: int, yes: int, no: int) -> int:
    return graph.apply("add", no, graph.apply("mul", chance, graph.apply("sub", yes, no)))


def _negated(graph: Graph, index: int, truths: set[int]) -> int:
    """The truth that a node compares with 0, or else −1."""
    operation, operands, _ = graph.nodes[index]
    is_negation = operation == "equal" and graph.zero in operands and max(operands) in truths
    return max(operands) if is_negation else -1


def _truths(graph: Graph, nodes: list[int]) -> set[int]:
    """Those of `nodes`, in order, that can only be 0 or 1."""
    truths = {graph.zero, graph.one}
    for index in nodes:
        operation, operands, _ = graph.nodes[index]
        joined = {
            "plus_zero": operands,
            "min": operands,
            "max": operands,
            "mul": operands,
            "select": operands[1:],
        }
        if operation in (*_TESTS, "equal") or truths.issuperset(joined.get(operation, [index])):
            truths.add(index)
    return truths


def _deciding(graph: Graph, truth: int) -> set[int]:
    """The tests that `truth` joins by "and", "or" and "not"."""
    truths = _truths(graph, graph.ancestors([truth]))
    tests, seen, pending = set(), set(), [truth]
    while pending:
        index = pending.pop()
        operation, operands, _ = graph.nodes[index]
        if index in seen or index not in truths:
            continue
        seen.add(index)
        if operation in _TESTS:
            tests.add(index)
        elif operation == "select" and all(graph.value(each) is None for each in operands[1:]):
            pending += operands[1:]  # a branch of the physics, with the same tests on both sides
        else:
            pending += operands
    return tests


def _paying(graph: Graph, reward: int) -> set[int]:
    """The tests by which the reward gains or loses a fixed amount."""
    tests: set[int] = set()
    seen, pending = set(), [reward]
    while pending:
        index = pending.pop()
        if index in seen:
            continue
        seen.add(index)
        operation, operands, _ = graph.nodes[index]
        if operation == "select":
            if _varying_part(graph, operands[1]) == _varying_part(graph, operands[2]):
                tests |= _deciding(graph, operands[0])
            pending += operands[1:]
        elif operation in ("add", "sub", "neg", "mul"):
            pending += operands
        else:
            tests |= _deciding(graph, index)
    return tests


def _varying_part(graph: Graph, total: int) -> list[int]:
    """The terms of a sum, but for constants and parameters."""
    operation, operands, payload = graph.nodes[total]
    if operation in ("add", "sub", "neg"):
        return sorted(term for each in operands for term in _varying_part(graph, each))
    is_fixed = operation == "constant" or (operation == "input" and payload[0] == "parameters")
    return [] if is_fixed else [total]
