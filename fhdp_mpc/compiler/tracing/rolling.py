"""A Python loop as a loop in the graph, where it is long or its length varies.

One round is traced with a formal in place of each number that changes. The graph repeats that for
as long as a round comes back to the head. The round that leaves is then traced as any other.
"""

import dataclasses
from typing import Any

from fhdp_mpc.compiler.loops import MOST_UNROLLED, Routine, formals
from fhdp_mpc.compiler.tracing import heap
from fhdp_mpc.compiler.tracing.errors import UntraceableError
from fhdp_mpc.compiler.tracing.merging import Merger, Path, UnlikeError
from fhdp_mpc.compiler.tracing.symbols import Symbol, kinds_of, node_of, number_at, of_kinds
from fhdp_mpc.compiler.tracing.tape import MAX_ROUNDS, Journal, all_of, op, refuse

# Which numbers change, and their types, are known after this many rounds or never.
_MOST_TRIALS = 4


@dataclasses.dataclass
class Laps:
    """How large the graph and the guard were at a loop's start, and its rounds since.

    Attributes:
        is_spent: A rolled `while` is in its last round, so what comes back is past the limit.
    """

    nodes: int
    depth: int
    rounds: int = 0
    is_spent: bool = False


def begin_round(frame: Any, path: Path) -> None:
    """Called for the running path at a loop's head."""
    tape, program, size = frame.tape, frame.program, len(frame.tape.graph.nodes)
    if path.rank != program.loops[path.at] or path.at not in frame.laps:
        frame.laps[path.at] = Laps(size, len(path.guard))
        return
    laps, site = frame.laps[path.at], (program, path.at, "loop")
    laps.rounds, laps.is_spent = laps.rounds + 1, False
    made, counts = size - laps.nodes, None
    head = next(each for each in program.instructions[path.at :] if each.name != "NOP")
    if head.name == "FOR_ITER":
        cursor = path.stack[-1]
        if type(cursor) is not heap.Cursor or type(cursor.items) is not range:
            return
        counts = cursor.items[cursor.state[0] :]
        is_due = len(counts) > 2 and made * len(counts) > MOST_UNROLLED * laps.rounds
    else:
        is_due = len(path.guard) > laps.depth or made > MOST_UNROLLED
    if is_due and site not in tape.apart and tape.unfollowed is None:
        operations, limit = tape.operations, tape.graph.limit
        try:
            _Roller(frame, path, site, counts).roll()
            laps.is_spent = counts is None
        except (UnlikeError, UntraceableError):
            tape.refusal = None
            tape.apart.add(site)
        # Trials leave dead nodes behind, which should not count.
        tape.operations, tape.graph.limit = operations, limit + len(tape.graph.nodes) - size


class _Roller:
    """`counts` are the items that a `for` has left."""

    def __init__(self, frame: Any, path: Path, site: Any, counts: range | None) -> None:
        self._frame, self._path, self._site, self._counts = frame, path, site, counts
        self._tape, self._graph = frame.tape, frame.tape.graph
        self._running, self._counter = formals(self._graph, 2)
        self._starts: dict[int, int] = {}
        self._following: dict[int, int] = {}
        self._is_settled = False

    def roll(self) -> None:
        path, counts, tape = self._path, self._counts, self._tape
        state = self._pruned(path, {})
        if counts is not None:
            state.stack[-1] = heap.Cursor([Symbol(self._counter, int)])
        tape.counters.add(self._counter)
        for _ in range(_MOST_TRIALS):
            after, returns = self._round(state)
            self._is_settled, self._following = True, {}
            wider = Merger(self._site, state, after, self._generalised).path()
            if self._is_settled:
                break
            state = wider
        if not self._is_settled or self._following.keys() != self._starts.keys():
            raise UnlikeError
        results = self._results(returns)

        def final(formal: Symbol, _: Any) -> Any:
            return of_kinds(results[formal.node], kinds_of(formal), _refuse_kind)

        end = Merger(self._site, state, after, final).path()
        if counts is not None:
            is_done = returns == self._graph.one
            end.stack[-1] = heap.Cursor([] if is_done else [number_at(results[self._counter], int)])
        path.stack[:], path.names = end.stack, end.names
        heap.extend(path.journal, heap.undo(end.journal))

    def _round(self, state: Path) -> tuple[Path, int]:
        """The path that comes back to the head, and the condition on which it does."""
        tape, outer, end = self._tape, self._frame, self._path.rank
        trial = type(outer)(outer.source)
        trial.kept, trial.first, trial.generator = outer.kept, outer.first, outer.generator
        saved = tape.journal, tape.frames
        tape.journal, tape.frames = {}, tape.frames[:-1]
        start = dataclasses.replace(state.copy(), rank=outer.program.ranks[state.at])
        try:
            with tape.failures() as failures, trial.entered():
                back, *others = trial.run(start, end)
                if others or (back.rank, back.at) != (end, state.at):
                    raise UnlikeError
                trial.resume(back)
            answers = list(back.guard.items())[len(state.guard) :] if trial.waiting[1:] else []
            returns = all_of([*answers, *((each, False) for each in failures)])
        finally:
            changes = heap.undo(tape.journal)
            tape.journal, tape.frames = saved
        if self._counts is not None:
            del changes[id(state.stack[-1])]
        return self._pruned(back, changes), returns

    def _pruned(self, path: Path, journal: Journal) -> Path:
        names = self._frame.program.live_among(path.names, path.at)
        return Path(path.at, path.stack.copy(), names, path.guard, journal, path.rank)

    def _generalised(self, old: Any, new: Any) -> Any:
        node = node_of(old)
        if node in self._starts and kinds_of(new) <= kinds_of(old):
            if self._following.setdefault(node, node_of(new)) != node_of(new):
                raise UnlikeError
            return old
        self._is_settled = False
        (formal,) = formals(self._graph, 1)
        self._starts[formal] = self._starts.pop(node, node)
        return of_kinds(formal, kinds_of(old) | kinds_of(new), _refuse_kind)

    def _results(self, returns: int) -> dict[int, int]:
        """What each formal has come to."""
        graph, counts = self._graph, self._counts
        starts, following = self._starts, self._following
        if counts is not None:
            starts = starts | {self._counter: graph.constant(counts.start)}
            following = following | {self._counter: op("add", self._counter, float(counts.step))}
        names, values = list(starts), list(starts.values())
        if counts is not None and returns == graph.one:
            routine = Routine(graph, names, [following[each] for each in names])
            return dict(zip(names, routine.repeated(values, len(counts)), strict=True))
        outputs = [op("select", returns, following[each], each) for each in names]
        routine = Routine(graph, [self._running, *names], [returns, *outputs])
        most = MAX_ROUNDS if counts is None else len(counts) - 1
        # Off its branch it need not run. A caller's choice among this function's ends is left
        # out of that, since the ends depend on the loop.
        answers = self._path.guard.items()
        reached = all_of(each for each in answers if graph.nodes[each[0]].operation != "plus_zero")
        ends = routine.while_running([reached, *values], most)
        return dict(zip(names, ends[1:], strict=True))


def _refuse_kind() -> type:
    refuse("it depends on whether a number that a loop changes is an int; start it as a float")
