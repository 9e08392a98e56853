"""An instance as one sparse program, for PIQP and IPOPT.

Its variables are w = (u₋₁, x₀, u₀, x₁, …, x_N), and then a slack for each soft row.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from benchmarks.closed_loop import Array
from benchmarks.random_problems.drawing import Instance

FEASIBLE = 1e-7  # an outside solver's answer counts only if it meets the limits to this


class Rows(NamedTuple):
    """matrix @ w against bound."""

    matrix: Any
    bound: Array

    def __call__(self, w: Array) -> Array:
        return self.matrix @ w - self.bound


class Reference:
    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        (n, s), horizon = instance.sizes, instance.horizon
        self._size = size = s + horizon * (n + s) + n
        pick = sparse.eye(size, format="csr")
        stages = s + (n + s) * np.arange(horizon)[:, np.newaxis]
        z, u = pick[(stages + np.arange(n + s)).ravel()], (stages + n + np.arange(s)).ravel()
        later, last = pick[(stages + n + s + np.arange(n)).ravel()], pick[size - n :]
        moves = pick[u] - pick[u - n - s]

        def each(matrix: Array, of: Any) -> Any:
            return sparse.kron(sparse.eye(of.shape[0] // matrix.shape[1]), matrix, "csr") @ of

        def along(vector: Array) -> Array:
            return np.concatenate([np.zeros(s), np.tile(vector, horizon), vector[:n]])

        weight, goal = instance.weight, along(instance.goal)
        tracking = z.T @ each(weight, z) + last.T @ each(weight[:n, :n], last)
        self._hessian = tracking + instance.rate_weight * moves.T @ moves
        self._slope = along(instance.slope) - tracking @ goal
        self._constant = goal @ tracking @ goal / 2
        # The start's rows, then the gaps between stages.
        self._linear = sparse.vstack([pick[: s + n], later - each(instance.transition, z)], "csr")
        self._mixing = each(instance.mixing, z)

        subjects = {"control_bounds": pick[u], "rate_bounds": moves, "state_bounds": later}
        nothing = Rows(pick[:0], np.zeros(0))
        groups = {kind: [nothing] for kind in ("exact", "hard", "soft", "equal")}
        for name, limit in instance.limits.items():
            matrix = each(limit.matrix, subjects.get(name, last if "terminal" in name else z))
            low, high = (np.resize(side, matrix.shape[0]) for side in (limit.low, limit.high))
            if name.endswith("equalities"):
                groups["equal"].append(Rows(matrix, high))
                continue
            is_exact = name in ("control_bounds", "rate_bounds")
            kind = "soft" if limit.is_soft else "exact" if is_exact else "hard"
            for rows, bound in ((matrix, high), (-matrix, -low)):
                groups[kind].append(Rows(rows[np.isfinite(bound)], bound[np.isfinite(bound)]))
        self._exact, self._hard, self._soft, self._equal = (
            _stacked(*rows) for rows in groups.values()
        )

    def variables(self, states: Array, controls: Array) -> Array:
        """w, for a plan whose control before the first is zero."""
        stages = np.hstack([states[:-1], controls]).ravel()
        return np.concatenate([np.zeros(controls.shape[1]), stages, states[-1]])

    def cost(self, w: Array) -> float:
        linear, quadratic = self._instance.traits["penalty"]
        slack = np.maximum(self._soft(w), 0)
        penalties = linear * slack.sum() + quadratic * slack @ slack / 2
        return float(w @ self._hessian @ w / 2 + self._slope @ w + self._constant + penalties)

    def violation(self, w: Array, given: Array) -> float:
        """The largest of any hard limit, or of the dynamics. `given` is (u₋₁, x₀)."""
        bent = self._instance.curvature * np.sin(self._mixing @ w)
        gaps = self._linear @ w - np.append(given, bent)
        parts = np.abs(gaps), np.abs(self._equal(w)), self._exact(w), self._hard(w)
        return float(np.concatenate(parts).max())

    def least_violation(self, given: Array) -> float:
        """Of the limits that may give way, for linear dynamics: a linear program."""
        import piqp

        elastic = _stacked(self._hard, self._equal, Rows(-self._equal.matrix, -self._equal.bound))
        rows, count = _stacked(self._exact, elastic), len(elastic.bound)
        column = -np.append(np.zeros(len(self._exact.bound)), np.ones(count))[:, np.newaxis]
        size, solver = self._size + 1, piqp.SparseSolver()
        solver.setup(
            sparse.csc_matrix((size, size)),
            np.eye(1, size, size - 1)[0],
            *_widened(self._dynamics(given), size),
            sparse.hstack([rows.matrix, column], "csc"),
            None,
            rows.bound,
            np.append(np.full(self._size, -np.inf), 0),
        )
        return solver.result.x[-1] if solver.solve() == piqp.PIQP_SOLVED else np.nan

    def optimum(self, given: Array, near: Array | None = None) -> Array | None:
        """The best w, or None. With curved dynamics it is the local one that is `near`."""
        hessian, slope, equal, below = self._with_slacks(given)
        solvers = [self._by_ipopt] if self._instance.curvature else [_by_piqp, self._by_ipopt]
        start = None if near is None else np.append(near, np.maximum(self._soft(near), 0))
        for solver in solvers:
            found = solver(hessian, slope, equal, below, start)
            if found is not None and self.violation(found[: self._size], given) < FEASIBLE:
                return found[: self._size]
        return None

    def _dynamics(self, given: Array) -> Rows:
        return Rows(self._linear, np.append(given, np.zeros(self._mixing.shape[0])))

    def _with_slacks(self, given: Array) -> tuple[Any, Array, Rows, Rows]:
        linear, quadratic = self._instance.traits["penalty"]
        count = len(self._soft.bound)
        size, slacks = self._size + count, sparse.eye(count)
        below = _stacked(
            _widened(_stacked(self._exact, self._hard), size),
            Rows(sparse.hstack([self._soft.matrix, -slacks]), self._soft.bound),
            Rows(-sparse.eye(count, size, self._size), np.zeros(count)),
        )
        return (
            sparse.block_diag([self._hessian, quadratic * slacks], "csc"),
            np.append(self._slope, np.full(count, linear)),
            _widened(_stacked(self._dynamics(given), self._equal), size),
            below,
        )

    def _by_ipopt(
        self, hessian: Any, slope: Array, equal: Rows, below: Rows, start: Array | None
    ) -> Array | None:
        import casadi

        def times(matrix: Any, vector: Any) -> Any:
            return casadi.DM(sparse.csc_matrix(matrix).sorted_indices()) @ vector

        w, rows = casadi.MX.sym("w", len(slope)), _stacked(equal, below)
        values, gaps = times(rows.matrix, w), self._mixing.shape[0]
        if self._instance.curvature:
            placed = sparse.eye(len(rows.bound), gaps, -sum(self._instance.sizes))
            bent = casadi.sin(times(self._mixing, w[: self._size]))
            values -= self._instance.curvature * times(placed, bent)
        options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 1e-11}
        options |= {"max_iter": 300} | ({} if start is None else {"mu_init": 1e-7})
        options |= {} if start is None else {"slack_bound_push": 1e-8}
        program = {"x": w, "f": casadi.dot(w, times(hessian, w) / 2 + slope), "g": values}
        solver = casadi.nlpsol(
            "reference",
            "ipopt",
            program,
            {"ipopt": options, "print_time": 0, "show_eval_warnings": False},
        )
        low = np.append(equal.bound, np.full(len(below.bound), -np.inf))
        found = solver(x0=0 if start is None else start, lbg=low, ubg=rows.bound)
        return found["x"].full().ravel() if solver.stats()["success"] else None


def _by_piqp(hessian: Any, slope: Array, equal: Rows, below: Rows, _: Any) -> Array | None:
    import piqp

    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-10
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-11
    solver.setup(hessian, slope, *equal, below.matrix, None, below.bound)
    return np.array(solver.result.x) if solver.solve() == piqp.PIQP_SOLVED else None


def _stacked(*parts: Rows) -> Rows:
    matrices, bounds = zip(*parts, strict=True)
    return Rows(sparse.vstack(matrices, "csc"), np.concatenate(bounds))


def _widened(rows: Rows, size: int) -> Rows:
    """With columns of zeros for further variables."""
    return Rows((rows.matrix @ sparse.eye(rows.matrix.shape[1], size)).tocsc(), rows.bound)
