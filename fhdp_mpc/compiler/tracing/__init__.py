"""From a function in plain NumPy to an expression graph.

`tracer` runs a copy of the function (`sandbox`) on `symbols` and `arrays` of them, once for each
way through its branches (`tape`). In the copy, `standins` take the place of NumPy, `math` and
some built-ins. Whatever might behave otherwise than it does on numbers is refused.
"""

from fhdp_mpc.compiler.tracing.errors import UntraceableError
from fhdp_mpc.compiler.tracing.replay import as_function
from fhdp_mpc.compiler.tracing.sandbox import MAX_COPIED
from fhdp_mpc.compiler.tracing.tape import MAX_DECISIONS, MAX_NODES, MAX_OPERATIONS, MAX_PATHS
from fhdp_mpc.compiler.tracing.tracer import trace

__all__ = [
    "MAX_COPIED",
    "MAX_DECISIONS",
    "MAX_NODES",
    "MAX_OPERATIONS",
    "MAX_PATHS",
    "UntraceableError",
    "as_function",
    "trace",
]
