"""Multiple shooting as a CasADi program, with its derivatives taken one stage at a time.

CasADi's own derivatives of a mapped stage are slower than these. `expand=True` cures that too,
but unrolls the horizon into megabytes of C that take minutes to compile.
"""

import casadi

from benchmarks.peers.symbolic import SymbolicProblem


class MultipleShooting:
    """Minimise the cost over the plan (x₀, u₀, x₁, …, x_N), with xₖ₊₁ − f(xₖ, uₖ) = 0."""

    def __init__(self, model: SymbolicProblem) -> None:
        self._horizon = model.horizon
        self._n = n = model.state_size
        self._width = width = n + model.control_size
        self._point = casadi.SX.sym("point", width)
        self._x, u = self._point[:n], self._point[n:]
        self._next_state = model.step(self._x, u)
        self._cost, self._last_cost = model.stage_cost(self._x, u), model.terminal_cost(self._x)

        self.plan = casadi.MX.sym("plan", self._horizon * width + n)
        self._no_parameters = casadi.MX.sym("p", 0)
        self._stages = casadi.reshape(self.plan[:-n], width, self._horizon)
        self._last = self.plan[-n:]
        self._successors = casadi.vec(casadi.horzcat(self._stages[:n, 1:], self._last))

    def program(self) -> dict[str, casadi.MX]:
        """What `nlpsol` takes as the problem."""
        (next_states,) = self._at_each_stage(self._next_state)
        (costs,) = self._at_each_stage(self._cost)
        return {
            "x": self.plan,
            "f": casadi.sum2(costs) + self._at_the_end(self._last_cost),
            "g": self._successors - casadi.vec(next_states),
        }

    def derivatives(self) -> dict[str, casadi.Function]:
        """What `nlpsol` takes as `cache`, in place of the functions that it would derive."""
        functions = self._cost_gradient(), self._gap_jacobian(), self._lagrangian_hessian()
        return {function.name(): function for function in functions}

    def _cost_gradient(self) -> casadi.Function:
        (gradients,) = self._at_each_stage(casadi.gradient(self._cost, self._point))
        last = self._at_the_end(casadi.gradient(self._last_cost, self._x))
        gradient = casadi.vertcat(casadi.vec(gradients), last)
        return casadi.Function(
            "nlp_grad_f", [self.plan, self._no_parameters], [gradient], ["x", "p"], ["grad_f_x"]
        )

    def _gap_jacobian(self) -> casadi.Function:
        next_states, blocks = self._at_each_stage(
            self._next_state, casadi.jacobian(-self._next_state, self._point)
        )
        dynamics = casadi.diagcat(*casadi.horzsplit(blocks, self._width), casadi.MX(0, self._n))
        selection = casadi.evalf(casadi.jacobian(self._successors, self.plan))
        return casadi.Function(
            "nlp_jac_g",
            [self.plan, self._no_parameters],
            [self._successors - casadi.vec(next_states), selection + dynamics],
            ["x", "p"],
            ["g", "jac_g_x"],
        )

    def _lagrangian_hessian(self) -> casadi.Function:
        costate, weight = casadi.SX.sym("costate", self._n), casadi.SX.sym("weight")
        lagrangian = weight * self._cost - casadi.dot(costate, self._next_state)
        stage = casadi.Function(
            "stage",
            [self._point, costate, weight],
            casadi.hessian(lagrangian, self._point),
            {"cse": True},
        )
        scale, multipliers = casadi.MX.sym("scale"), casadi.MX.sym("lam", self._successors.numel())
        costates = casadi.reshape(multipliers, self._n, self._horizon)
        blocks, gradients = stage.map(self._horizon)(self._stages, costates, scale)
        last_block, last_gradient = (
            scale * self._at_the_end(each) for each in casadi.hessian(self._last_cost, self._x)
        )
        gradient = casadi.vertcat(casadi.vec(gradients), last_gradient)
        gradient += casadi.jtimes(self._successors, self.plan, multipliers, True)
        return casadi.Function(
            "nlp_hess_l",
            [self.plan, self._no_parameters, scale, multipliers],
            [gradient, casadi.diagcat(*casadi.horzsplit(blocks, self._width), last_block)],
            ["x", "p", "lam_f", "lam_g"],
            ["grad_gamma_x", "hess_gamma_x_x"],
        )

    def _at_each_stage(self, *results: casadi.SX) -> list[casadi.MX]:
        stage = casadi.Function("stage", [self._point], results, {"cse": True})
        return stage.map(self._horizon).call([self._stages])

    def _at_the_end(self, result: casadi.SX) -> casadi.MX:
        return casadi.Function("end", [self._x], [result])(self._last)
