"""From a function in plain NumPy to an expression graph.

`tracer` runs a copy of the function (`sandbox`) on `symbols` and `arrays` of them. `frames`
interprets its `bytecode`, so that paths can fork at a branch and be merged where they join
(`merging`, `heap`), and loops be kept as loops (`rolling`). In the copy, `standins` take the place
of NumPy, `math` and some built-ins. Whatever might behave otherwise than on numbers is refused.
"""

from fhdp_mpc.compiler.tracing.errors import UntraceableError
from fhdp_mpc.compiler.tracing.replay import as_function
from fhdp_mpc.compiler.tracing.tracer import trace

__all__ = ["UntraceableError", "as_function", "trace"]
