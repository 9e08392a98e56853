"""What has no faithful graph is refused, with its line, and leaves the user's objects alone."""

import collections
import contextlib
import functools
import inspect
import itertools
import math
import random
import time

import numpy as np
import pytest
import scipy.integrate

from fhdp_mpc import rk4
from fhdp_mpc.compiler.tracing import UntraceableError
from tests.compiler.tracing_checks import traced

GENERATOR = np.random.default_rng(0)
TICKS = itertools.count()
CALLS = 0


def refusal(function):
    with pytest.raises(UntraceableError) as caught:
        traced(function)
    return caught.value


def source_line(error):
    assert error.filename == __file__
    return inspect.getsource(inspect.getmodule(refusal)).splitlines()[error.lineno - 1]


def fills_integers(x, u):
    result = np.array([0, 0, 0])
    result[0] = x[0]
    return result


def fills_float32(x, u):
    result = np.zeros(3, dtype=np.float32)
    result[:] = x
    return result


def suppressing(x, u):
    with contextlib.suppress(ValueError):
        return math.sqrt(x[0])
    return 0.0


def always_raises(x, u):
    raise ValueError("not ready")


def reads_its_text(x, u):
    try:
        return float(f"{x[0]:.1f}")
    except Exception:
        return 0.0


def hides_a_failure_of_the_trace(x, u):
    try:
        return np.left_shift(x[0], 1)
    except Exception:
        return 0.0


def asks_a_stand_in_on_one_branch(x, u):
    return x if x[0] < 100 else iter(x).__length_hint__() * x


def counts_stages(x, u):
    stages = []
    return rk4(lambda y, v: stages.append(1) or y * len(stages), dt=0.1)(x, u)


def counts_globally(x, u):
    global CALLS
    CALLS += 1
    return x * CALLS


def never_ends(x, u):
    visits = []
    while x[0] > 0:
        visits.append(1)
    return x


def long_chain(x, u):
    value = x[0]
    for _ in [0] * 60_000:
        value = value * value
    return value


@pytest.mark.parametrize(
    ("function", "reason", "line"),
    [
        (lambda x, u: x.astype(np.float32), "float32", "astype"),
        (lambda x, u: np.array([x[0], 1], dtype="float32"), "float32", "np.array"),
        (lambda x, u: np.float32(x[0]), "float32", "np.float32"),
        (lambda x, u: np.float32(2) * float(x[0]), "float32", "np.float32"),
        (lambda x, u: (x * 1j).imag, "complex", "1j"),
        (fills_integers, "float64", "result[0] = x[0]"),
        (fills_float32, "float64", "result[:] = x"),
        (lambda x, u: x[: int(u[0])].sum(), "end of a slice", "int("),
        (lambda x, u: {0.0: 1}.get(x[0], 2), "key", "get"),
        (lambda x, u: x + np.random.randn(), "random", "randn"),  # noqa: NPY002
        (lambda x, u: x + np.random.default_rng().normal(), "random", "default_rng"),
        (lambda x, u: x + GENERATOR.normal(), "random", "GENERATOR"),
        (lambda x, u, draw=GENERATOR.normal: x + draw(), "random", "draw"),
        (lambda x, u: x + random.random(), "random", "random.random"),
        (lambda x, u: x + random.gauss(0, 1), "random", "gauss"),
        (lambda x, u: x + time.time(), "time.time", "time"),
        (lambda x, u: x + next(TICKS), "itertools.count", "TICKS"),
        (lambda x, u: print(1) or x, "print", "print"),
        (lambda x, u: np.linalg.eigvalsh(np.outer(x, x)), "eigvalsh", "eigvalsh"),
        (lambda x, u: math.gamma(x[0]), "math.gamma", "gamma"),
        (lambda x, u: scipy.integrate.solve_ivp(lambda t, y: -y, (0, 1), x), "solve_ivp", "ivp"),
        (lambda x, u: x if x[0] > 0 else u, "different numbers", "x if"),
        (lambda x, u, p: p.masss * x, "Did you mean 'mass'", "masss"),
        (suppressing, "suppress", "with contextlib"),
        (reads_its_text, "text", "return float"),
        (hides_a_failure_of_the_trace, "can raise TypeError", "left_shift"),
        (asks_a_stand_in_on_one_branch, "AttributeError", "length_hint"),
        (always_raises, "can raise ValueError (not ready)", "raise ValueError"),
        (rk4(lambda x, u: always_raises(x, u), dt=0.1), "ValueError", "raise ValueError"),
        (lambda x, u: np.interp(x, [0, 1], [0, 1], period=u[0]), "period", "period"),
        (counts_stages, "changes stages", "return rk4"),
        (counts_globally, "global CALLS", "CALLS += 1"),
        (lambda x, u: len([v for v in np.arange(9) * x[0] if v > 1] * 1), "MAX_PATHS = 4", "len"),
        (lambda x, u: x + sum(1 for _ in range(10**9)), "MAX_STEPS", "range"),
        (never_ends, "MAX_OPERATIONS", "while"),
        (lambda x, u: max(x[0] + 1 for _ in range(3_000)), "MAX_OPERATIONS = 2,000", "range"),
        (lambda x, u: np.sum(x, where=x > 0), "unusual option", "where"),
    ],
)
def test_refusals_name_the_cause_and_the_line(function, reason, line, monkeypatch):
    monkeypatch.setattr("fhdp_mpc.compiler.tracing.tape.MAX_OPERATIONS", 2_000)
    monkeypatch.setattr("fhdp_mpc.compiler.tracing.tape.MAX_STEPS", 50_000)
    monkeypatch.setattr("fhdp_mpc.compiler.tracing.frames.MAX_PATHS", 4)
    error = refusal(function)
    assert reason in error.reason
    assert line in source_line(error)


def test_the_limit_on_nodes(monkeypatch):
    monkeypatch.setattr("fhdp_mpc.compiler.tracing.tape.MAX_NODES", 5_000)
    error = refusal(long_chain)
    assert "MAX_NODES = 5,000" in error.reason
    assert "value * value" in source_line(error)


class Simulator:
    total = 0

    def __init__(self):
        self.steps, self.log, self.buffer, self.memory = 0, [], np.zeros(3), {"last": [0.0]}
        self.recent, self.ticks = collections.deque([0.0], maxlen=1), np.zeros(1, int)

    def counts(self, x, u):
        self.steps += 1
        return x * self.steps

    def counts_in_class(self, x, u):
        type(self).total += 1
        return x * self.total

    def counts_in_array(self, x, u):
        self.ticks += 1
        return x * self.ticks

    def logs(self, x, u):
        self.log.append(x)
        return x

    def logs_rarely(self, x, u):
        if x[0] < 100:
            return x
        return self.logs(x, u)

    def scratch(self, x, u):
        self.buffer[:] = x
        return self.buffer

    def accumulates(self, x, u):
        return np.add(self.buffer, x, out=self.buffer)

    def remembers(self, x, u):
        last, self.memory["last"][0] = self.memory["last"][0], u[0]
        return x + last

    def delays(self, x, u):
        last = self.recent[0]
        self.recent.append(u[0])
        return x + last

    def grows(self, x, u):
        self.previous = x
        return x


@pytest.mark.parametrize("name", [name for name in vars(Simulator) if name[0] not in "_t"])
@pytest.mark.parametrize("wrap", [lambda step: step, functools.partial(rk4, dt=0.1)])
def test_state_is_refused_and_left_as_it_was(name, wrap):
    simulator = Simulator()
    error = refusal(wrap(getattr(simulator, name)))
    assert "outlives the call" in error.reason
    assert error.filename == __file__
    assert repr(vars(simulator)) == repr(vars(Simulator()))
    assert Simulator.total == 0


def test_state_in_closures_and_defaults():
    calls, log = 0, []
    record = log.append

    def counts(x, u):
        nonlocal calls
        calls += 1
        return x * calls

    def remembers(x, u, seen=log):
        seen.append(x)
        return seen[0]

    def marks_itself(x, u):
        marks_itself.last = x
        return x

    def changes_parameters(x, u, p):
        p.mass *= 2
        return x

    for function in (counts, remembers, marks_itself, changes_parameters, lambda x, u: record(x)):
        assert "outlives the call" in refusal(function).reason
    assert (calls, log, vars(marks_itself)) == (0, [], {})
    assert "def counts" in source_line(refusal(counts))


def test_large_data_is_refused_only_where_it_is_read():
    simulator = Simulator()
    simulator.log = [0.0] * 300_000
    traced(lambda x, u: x + simulator.steps)
    assert "MAX_COPIED = 200,000" in refusal(lambda x, u: x + simulator.log[0]).reason


def test_noise_is_not_drawn():
    before = GENERATOR.bit_generator.state
    refusal(lambda x, u: x + GENERATOR.normal())
    assert GENERATOR.bit_generator.state == before


def test_an_interrupt_passes_through():
    def interrupted(x, u):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        traced(interrupted)
