"""How many threads are worth starting."""

import os


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def simulator_threads() -> int:
    """One for each core, unless OMP_NUM_THREADS asks otherwise, as `compare`'s workers do."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return (int(asked) if asked.isdecimal() else 0) or usable_cores()
