"""acados's batch solver and its adjoints, on the bounded LQ problems of `benchmarks.learning`."""

import contextlib
import io
from pathlib import Path

import casadi
import numpy as np
from acados_template import AcadosOcp, AcadosOcpBatchSolver, get_acados_path

from benchmarks.closed_loop import Array
from benchmarks.peers import native


class AcadosAdjoints:
    """One exact QP for each row, by HPIPM.

    Its quicker mode, SPEED_ABS, and an adjoint with no new factorisation both spoil the gradient.
    """

    def __init__(
        self, parameters: dict[str, Array], horizon: int, limit: float, count: int
    ) -> None:
        (n, s), ocp = parameters["B"].shape, AcadosOcp()
        self._shapes = {name: each.shape for name, each in parameters.items()}
        p = {name: casadi.SX.sym(name, *shape) for name, shape in self._shapes.items()}
        model, options = ocp.model, ocp.solver_options
        model.name, model.x, model.u = "lq", casadi.SX.sym("x", n), casadi.SX.sym("u", s)
        model.p_global = casadi.veccat(*p.values())
        ocp.p_global_values = np.concatenate([each.ravel("F") for each in parameters.values()])
        model.disc_dyn_expr = p["A"] @ model.x + p["B"] @ model.u + p["b"]
        ocp.cost.cost_type = ocp.cost.cost_type_e = "EXTERNAL"
        model.cost_expr_ext_cost = casadi.bilin(p["H"], casadi.vertcat(model.x, model.u)) / 2
        model.cost_expr_ext_cost_e = casadi.bilin(p["H"][:n, :n], model.x) / 2
        ocp.constraints.x0, ocp.constraints.idxbu = np.zeros(n), np.arange(s)
        ocp.constraints.lbu, ocp.constraints.ubu = np.full(s, -limit), np.full(s, limit)
        options.N_horizon = options.tf = horizon
        options.integrator_type, options.hessian_approx = "DISCRETE", "EXACT"
        options.nlp_solver_type, options.hpipm_mode = "SQP_RTI", "SPEED"
        options.qp_solver_ric_alg, options.qp_tol, options.with_batch_functionality = 0, 1e-8, True

        setup = (get_acados_path(), Path(__file__).read_text(), repr((n, s, horizon, limit)))
        folder, generated = native.cache_folder("acados-adjoints", *setup), ocp.code_gen_options
        generated.with_solution_sens_wrt_params_adj = True
        generated.code_export_directory, generated.json_file = str(folder), str(folder / "ocp.json")
        generated.ext_fun_compile_flags = " ".join(native.COMPILER_FLAGS)
        is_new = not (folder / "built").exists()
        with contextlib.redirect_stdout(io.StringIO()):
            self._solver = AcadosOcpBatchSolver(
                ocp,
                count,
                generate=is_new,
                build=is_new,
                check_code_reuse_possible=False,
                verbose=False,
            )
        (folder / "built").touch()
        self._solver.set_p_global_and_precompute_dependencies(
            np.tile(ocp.p_global_values, (count, 1))
        )
        self._seed = [(0, np.ones((count, s, 1)))]

    def __call__(self, starts: Array) -> tuple[Array, dict[str, Array]]:
        """The first controls, and the gradient of their sum."""
        solver, gradient, first = self._solver, {}, 0
        solver.constraints_set(0, "lbx", starts)
        solver.constraints_set(0, "ubx", starts)
        solver.solve()
        solver.setup_qp_matrices_and_factorize()
        flat = solver.eval_adjoint_solution_sensitivity(None, self._seed, sanity_checks=False)
        for name, shape in self._shapes.items():
            end = first + int(np.prod(shape))
            gradient[name], first = flat[:, 0, first:end].sum(axis=0).reshape(shape, order="F"), end
        return solver.get(0, "u"), gradient
