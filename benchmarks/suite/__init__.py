"""Twenty published optimal-control problems, with IPOPT's optima to judge a plan by.

`CASES[name]()` states one, `units.Units` restates it in other units, and `check.judge` says
whether a plan for it is right.
"""

from benchmarks.suite import constrained_end, free_end

CASES = {build.__name__: build for build in (*free_end.CASES, *constrained_end.CASES)}
GROUPS = {
    "free_end": [build.__name__ for build in free_end.CASES],
    "constrained_end": [build.__name__ for build in constrained_end.CASES],
}
