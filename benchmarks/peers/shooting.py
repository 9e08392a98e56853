"""Multiple shooting as a CasADi program, with its derivatives taken one stage at a time.

CasADi's own derivatives of a mapped stage are slower than these. `expand=True` cures that too,
but unrolls the horizon into megabytes of C that take minutes to compile.
"""

from collections.abc import Sequence

import casadi


class MultipleShooting:
    """Minimise the cost over the plan (x₀, u₀, x₁, …, x_N), with xₖ₊₁ − f(xₖ, uₖ) = 0.

    The rows come stage by stage, each stage's gap first, which is the order that Fatrop needs.

    Args:
        stage: From (x, u) to the next state, the cost, and rows to keep at or below 0.
        end: From the last state to its cost and its rows.
        start: Values that rows of the first stage give to the leading entries of x₀.
        end_equalities: How many of the end's rows, from the first, must be 0.
    """

    def __init__(
        self,
        stage: casadi.Function,
        end: casadi.Function,
        horizon: int,
        *,
        start: Sequence[float] = (),
        end_equalities: int = 0,
    ) -> None:
        self._horizon, self._start = horizon, casadi.DM(list(start))
        self._n = n = stage.numel_in(0)
        self._width = width = n + stage.numel_in(1)
        self._point = casadi.SX.sym("point", width)
        self._x = self._point[:n]
        next_state, self._cost, path = stage(self._x, self._point[n:])
        self._rows = casadi.vertcat(-next_state, path)
        self._last_cost, self._last_rows = end(self._x)

        self.plan = casadi.MX.sym("plan", horizon * width + n)
        self._no_parameters = casadi.MX.sym("p", 0)
        self._stages = casadi.reshape(self.plan[:-n], width, horizon)
        self._last = self.plan[-n:]

        kinds = ([True] * n + [False] * path.numel()) * horizon
        kinds += [row < end_equalities for row in range(self._last_rows.numel())]
        self.is_equality = kinds[:n] + [True] * len(start) + kinds[n:]
        successors = casadi.horzcat(self._stages[:n, 1:], self._last)
        linear = casadi.vec(casadi.vertcat(successors, casadi.MX(path.numel(), horizon)))
        linear = casadi.vertcat(linear, casadi.MX(self._last_rows.numel(), 1))
        self._linear = self._with_start(linear, self.plan[: len(start), 0] - self._start)

    def program(self, *, unrolled: bool = False) -> dict[str, casadi.MX]:
        """What `nlpsol` takes as the problem. `unrolled` calls each stage in a node of its own."""
        if unrolled:
            rows, costs = self._at_each_stage(self._rows, self._cost, unrolled=True)
        else:
            (rows,), (costs,) = self._at_each_stage(self._rows), self._at_each_stage(self._cost)
        cost = casadi.sum2(costs) + self._at_the_end(self._last_cost)
        return {"x": self.plan, "f": cost, "g": self._all_rows(rows)}

    def derivatives(self) -> dict[str, casadi.Function]:
        """What `nlpsol` takes as `cache`, in place of the functions that it would derive."""
        functions = self._cost_gradient(), self._row_jacobian(), self._lagrangian_hessian()
        return {function.name(): function for function in functions}

    def _all_rows(self, stage_rows: casadi.MX) -> casadi.MX:
        rows = casadi.vertcat(casadi.vec(stage_rows), self._at_the_end(self._last_rows))
        return casadi.densify(self._linear + self._with_start(rows))

    def _with_start(self, rows: casadi.MX, start: casadi.MX | None = None) -> casadi.MX:
        """Put the start's rows, by default empty ones, after the first gap."""
        if not self._start.numel():
            return rows
        if start is None:
            start = casadi.MX(self._start.numel(), rows.size2())
        first_gap, rest = casadi.vertsplit(rows, [0, self._n, rows.size1()])
        return casadi.vertcat(first_gap, start, rest)

    def _cost_gradient(self) -> casadi.Function:
        (gradients,) = self._at_each_stage(casadi.gradient(self._cost, self._point))
        last = self._at_the_end(casadi.gradient(self._last_cost, self._x))
        gradient = casadi.densify(casadi.vertcat(casadi.vec(gradients), last))
        return casadi.Function(
            "nlp_grad_f", [self.plan, self._no_parameters], [gradient], ["x", "p"], ["grad_f_x"]
        )

    def _row_jacobian(self) -> casadi.Function:
        rows, blocks = self._at_each_stage(self._rows, casadi.jacobian(self._rows, self._point))
        last_block = self._at_the_end(casadi.jacobian(self._last_rows, self._x))
        diagonal = casadi.diagcat(*casadi.horzsplit(blocks, self._width), last_block)
        selection = casadi.evalf(casadi.jacobian(self._linear, self.plan))
        return casadi.Function(
            "nlp_jac_g",
            [self.plan, self._no_parameters],
            [self._all_rows(rows), selection + self._with_start(diagonal)],
            ["x", "p"],
            ["g", "jac_g_x"],
        )

    def _lagrangian_hessian(self) -> casadi.Function:
        scale, multipliers = casadi.MX.sym("scale"), casadi.MX.sym("lam", len(self.is_equality))
        own = casadi.vertcat(multipliers[: self._n], multipliers[self._n + self._start.numel() :])
        staged = self._rows.numel() * self._horizon
        of_stages, of_end = casadi.vertsplit(own, [0, staged, own.numel()])

        stage = _curvature(self._point, self._cost, self._rows).map(self._horizon)
        blocks, gradients = stage(self._stages, casadi.reshape(of_stages, -1, self._horizon), scale)
        end = _curvature(self._x, self._last_cost, self._last_rows)
        last_block, last_gradient = end(self._last, of_end, scale)
        gradient = casadi.vertcat(casadi.vec(gradients), last_gradient)
        gradient += casadi.jtimes(self._linear, self.plan, multipliers, True)
        return casadi.Function(
            "nlp_hess_l",
            [self.plan, self._no_parameters, scale, multipliers],
            [
                casadi.densify(gradient),
                casadi.diagcat(*casadi.horzsplit(blocks, self._width), last_block),
            ],
            ["x", "p", "lam_f", "lam_g"],
            ["grad_gamma_x", "hess_gamma_x_x"],
        )

    def _at_each_stage(self, *results: casadi.SX, unrolled: bool = False) -> list[casadi.MX]:
        stage = casadi.Function("stage", [self._point], results, {"cse": True})
        return stage.map(self._horizon, "unroll" if unrolled else "serial").call([self._stages])

    def _at_the_end(self, result: casadi.SX) -> casadi.MX:
        return casadi.Function("end", [self._x], [result])(self._last)


def _curvature(point: casadi.SX, cost: casadi.SX, rows: casadi.SX) -> casadi.Function:
    """From a point, its rows' multipliers and the cost's, to its Lagrangian's Hessian and slope."""
    multipliers, weight = casadi.SX.sym("multipliers", rows.numel()), casadi.SX.sym("weight")
    lagrangian = weight * cost + casadi.dot(multipliers, rows)
    results = casadi.hessian(lagrangian, point)
    return casadi.Function("curvature", [point, multipliers, weight], results, {"cse": True})
