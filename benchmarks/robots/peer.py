"""The Panda's problem in Crocoddyl, which ignores the file's joint damping of 0.003."""

import crocoddyl
import numpy as np
import pinocchio

from benchmarks.robots import panda


def locked(model: pinocchio.Model, joints: list[str]) -> pinocchio.Model:
    ids = [model.getJointId(name) for name in joints]
    return pinocchio.buildReducedModel(model, ids, pinocchio.neutral(model))


class Crocoddyl:
    """BoxFDDP on one thread, with Gauss–Newton costs and Pinocchio's analytic derivatives."""

    def __init__(self, target: np.ndarray) -> None:
        model = locked(pinocchio.buildModelFromUrdf(str(panda.urdf())), panda.FINGERS)
        self.holding = pinocchio.computeGeneralizedGravity(model, model.createData(), panda.POSE)
        state = crocoddyl.StateMultibody(model)
        self._miss = crocoddyl.ResidualModelFrameTranslation(
            state, model.getFrameId(panda.TIP), target
        )
        error = crocoddyl.ResidualModelState(state, panda.START)
        residuals = {
            "tip": (self._miss,),
            "state": (error,),
            "control": (crocoddyl.ResidualModelControl(state, self.holding),),
            "speed": (crocoddyl.ActivationModelWeightedQuad(np.repeat([0.0, 1.0], 7)), error),
        }

        def action(weights: dict[str, float], dt: float) -> crocoddyl.ActionModelAbstract:
            costs = crocoddyl.CostModelSum(state)
            for name, weight in weights.items():
                costs.addCost(name, crocoddyl.CostModelResidual(state, *residuals[name]), weight)
            motion = crocoddyl.DifferentialActionModelFreeFwdDynamics(
                state, crocoddyl.ActuationModelFull(state), costs
            )
            return crocoddyl.IntegratedActionModelEuler(motion, dt)

        stages = [action(panda.STAGE_WEIGHTS, panda.DT)] * panda.HORIZON
        self.problem = crocoddyl.ShootingProblem(
            panda.START, stages, action(panda.TERMINAL_WEIGHTS, 0.0)
        )
        self.problem.nthreads = 1  # it ignores OMP_NUM_THREADS
        self.solver = crocoddyl.SolverBoxFDDP(self.problem)
        self.limits = -model.effortLimit, model.effortLimit
        self.default_stop = self.solver.th_stop
        self.guess()

    def guess(self, *, holds: bool = True) -> None:
        """Held states, and the torque that holds them or none. Converted before any timing."""
        self.problem.x0 = panda.START
        self._states, self._controls = crocoddyl.StdVec_VectorXs(), crocoddyl.StdVec_VectorXs()
        self._states.extend([panda.START] * (panda.HORIZON + 1))
        self._controls.extend([self.holding * holds] * panda.HORIZON)

    def solve(self, iterations: int = 1000, stop: float | None = None) -> None:
        self.solver.th_stop = stop or self.default_stop
        self.solver.solve(self._states, self._controls, iterations)

    def shift(self, state: np.ndarray) -> None:
        """Make the last plan, one step on, the guess."""
        states, controls = list(self.solver.xs), list(self.solver.us)
        self._states, self._controls = crocoddyl.StdVec_VectorXs(), crocoddyl.StdVec_VectorXs()
        self._states.extend([state, *states[2:], states[-1]])
        self._controls.extend([*controls[1:], controls[-1]])
        self.problem.x0 = state
