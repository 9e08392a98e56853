"""Nonlinear model-predictive control inside Gymnasium, with the model in plain NumPy."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fhdp_mpc.adapters.adapter import Adapter
    from fhdp_mpc.agent.agent import MPCAgent
    from fhdp_mpc.evaluation.comparison import Comparison
    from fhdp_mpc.evaluation.playing.compare import compare
    from fhdp_mpc.evaluation.playing.rollout import rollout
    from fhdp_mpc.evaluation.record import Rollout
    from fhdp_mpc.fitting.fit import fit
    from fhdp_mpc.fitting.result import Fit
    from fhdp_mpc.problem.constraints import Soft
    from fhdp_mpc.problem.costs import QuadraticCost
    from fhdp_mpc.problem.errors import BlackBoxWarning
    from fhdp_mpc.problem.integrators import implicit, rk4
    from fhdp_mpc.problem.network import Network
    from fhdp_mpc.problem.observer import Observer
    from fhdp_mpc.problem.parameters import Preview, Schedule, Stages
    from fhdp_mpc.problem.problem import Problem
    from fhdp_mpc.problem.steady_state import SteadyState
    from fhdp_mpc.solver.methods import DDP, SPDP, UDP
    from fhdp_mpc.solver.samplers import CEM, MPPI, EnsembleDP
    from fhdp_mpc.solver.solution import Solution, Status
    from fhdp_mpc.solver.solve import solve

# Names load on first use, so that `fhdp-mpc --help` imports nothing heavy.
_HOMES = {
    "Adapter": "adapters.adapter",
    "BlackBoxWarning": "problem.errors",
    "Comparison": "evaluation.comparison",
    "Fit": "fitting.result",
    "fit": "fitting.fit",
    "Network": "problem.network",
    "Observer": "problem.observer",
    "SteadyState": "problem.steady_state",
    "Preview": "problem.parameters",
    "Soft": "problem.constraints",
    "Problem": "problem.problem",
    "QuadraticCost": "problem.costs",
    "Rollout": "evaluation.record",
    "Schedule": "problem.parameters",
    "compare": "evaluation.playing.compare",
    "implicit": "problem.integrators",
    "rk4": "problem.integrators",
    "rollout": "evaluation.playing.rollout",
    "MPCAgent": "agent.agent",
    "DDP": "solver.methods",
    "SPDP": "solver.methods",
    "UDP": "solver.methods",
    "MPPI": "solver.samplers",
    "CEM": "solver.samplers",
    "EnsembleDP": "solver.samplers",
    "Solution": "solver.solution",
    "Stages": "problem.parameters",
    "Status": "solver.solution",
    "solve": "solver.solve",
}

__all__ = [
    "CEM",
    "DDP",
    "MPPI",
    "SPDP",
    "UDP",
    "Adapter",
    "BlackBoxWarning",
    "Comparison",
    "EnsembleDP",
    "Fit",
    "MPCAgent",
    "Network",
    "Observer",
    "Preview",
    "Problem",
    "QuadraticCost",
    "Rollout",
    "Schedule",
    "Soft",
    "Solution",
    "Stages",
    "Status",
    "SteadyState",
    "compare",
    "fit",
    "implicit",
    "rk4",
    "rollout",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name == "models":
        return import_module("fhdp_mpc.models")
    if name not in _HOMES:
        raise AttributeError(f"module 'fhdp_mpc' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"fhdp_mpc.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "models"]
