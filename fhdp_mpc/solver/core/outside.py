"""The core's few dealings with the world outside the arena: a clock, a hook and a stop signal."""

from fhdp_mpc.compiler.seam import HAS_RAISED
from fhdp_mpc.solver.arena import ITERATED, Arena, Options, Search
from fhdp_mpc.solver.core.native import call_function, call_kernel

# Python notices Ctrl-C only while it runs, so a long solve calls it this often.
_REPORT_SECONDS = 0.1


def now(options: Options) -> float:
    if options.clock:
        call_function(options.clock, options.clock_arguments[0], options.clock_arguments[1])
    words, units = options.clock_words, options.clock_units
    return words[0] * units[0] + words[1] * units[1]


def is_late(arena: Arena, seconds_needed: float) -> bool:
    return (
        arena.search.deadline != 0 and now(arena.options) + seconds_needed >= arena.search.deadline
    )


def is_aborted(arena: Arena) -> bool:
    """Whether Python has an exception to raise. Black boxes give NaN until it has."""
    return arena.options.signals[HAS_RAISED] != 0


def report(options: Options, event: int) -> None:
    if options.hook:
        call_kernel(options.hook, (event,))


def report_iteration(options: Options, search: Search, time: float) -> None:
    search.reported_at = search.reported_at or time
    if options.reports_iterations or time > search.reported_at + _REPORT_SECONDS:
        search.reported_at = time
        report(options, ITERATED)
