"""Expansions from derivatives. Each adds its terms to Q's `gradient` and `hessian`."""

from fhdp_mpc.solver.core.algebra import add_combination, multiply
from fhdp_mpc.solver.core.native import call_kernel, native
from fhdp_mpc.solver.core.stage import parameters_at
from fhdp_mpc.solver.records import Vector
from fhdp_mpc.solver.workspace import Function, Workspace


@native
def differentiate(ws: Workspace, function: Function, k: int, weights: Vector, flat: int) -> None:
    """Fill `jacobian`; add the gradient of weights · function, and unless `flat` its curvature."""
    m, bends = ws.state_size + ws.control_size, ws.zeros if flat else weights
    call_kernel(
        function.derivatives,
        (parameters_at(ws, k), ws.plan[k], ws.identity, bends, ws.jacobian, ws.hessian, m),
    )
    add_combination(ws.gradient, weights, ws.jacobian, function.size, m)


@native
def add_value_curvature(ws: Workspace) -> None:
    """Add FᵀSF, with the dynamics' Jacobian F in `jacobian`."""
    n, m = ws.state_size, ws.state_size + ws.control_size
    multiply(ws.product, ws.value_hessian, ws.jacobian, n, n, m, False)
    multiply(ws.hessian, ws.jacobian, ws.product, m, n, m, True)
