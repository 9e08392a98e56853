"""The core's few dealings with the world outside the arena: a clock, a hook and a stop signal."""

from fhdp_mpc.compiler.seam import HAS_RAISED
from fhdp_mpc.solver.arena import ITERATED, Arena
from fhdp_mpc.solver.core.native import call_function, call_kernel, native

# Python notices Ctrl-C only while it runs, so a long solve calls it this often.
_REPORT_SECONDS = 0.1


@native
def now(arena: Arena) -> float:
    options = arena.options
    if options.clock:
        call_function(options.clock, options.clock_arguments[0], options.clock_arguments[1])
    words, units = options.clock_words, options.clock_units
    return words[0] * units[0] + words[1] * units[1]


@native
def is_late(arena: Arena, seconds_needed: float) -> bool:
    return arena.search.deadline != 0 and now(arena) + seconds_needed >= arena.search.deadline


@native
def is_aborted(arena: Arena) -> bool:
    """Whether Python has an exception to raise. Black boxes give NaN until it has."""
    return arena.options.signals[HAS_RAISED] != 0


@native
def report(arena: Arena, event: int) -> None:
    if arena.options.hook:
        call_kernel(arena.options.hook, (event,))


@native
def report_iteration(arena: Arena, time: float) -> None:
    arena.search.reported_at = arena.search.reported_at or time
    if arena.options.reports_iterations or time > arena.search.reported_at + _REPORT_SECONDS:
        arena.search.reported_at = time
        report(arena, ITERATED)
