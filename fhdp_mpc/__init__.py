"""Nonlinear model-predictive control inside Gymnasium, with the model in plain NumPy."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fhdp_mpc.adapters.adapter import Adapter as Adapter
    from fhdp_mpc.agent.agent import MPCAgent as MPCAgent
    from fhdp_mpc.evaluation.comparison import Comparison as Comparison
    from fhdp_mpc.evaluation.playing.compare import compare as compare
    from fhdp_mpc.evaluation.playing.rollout import rollout as rollout
    from fhdp_mpc.evaluation.record import Rollout as Rollout
    from fhdp_mpc.fitting.fit import fit as fit
    from fhdp_mpc.fitting.result import Fit as Fit
    from fhdp_mpc.problem.constraints import Soft as Soft
    from fhdp_mpc.problem.costs import QuadraticCost as QuadraticCost
    from fhdp_mpc.problem.errors import BlackBoxWarning as BlackBoxWarning
    from fhdp_mpc.problem.integrators import implicit as implicit
    from fhdp_mpc.problem.integrators import rk4 as rk4
    from fhdp_mpc.problem.network import Network as Network
    from fhdp_mpc.problem.observer import Observer as Observer
    from fhdp_mpc.problem.parameters import Preview as Preview
    from fhdp_mpc.problem.parameters import Schedule as Schedule
    from fhdp_mpc.problem.parameters import Stages as Stages
    from fhdp_mpc.problem.problem import Problem as Problem
    from fhdp_mpc.problem.steady_state import SteadyState as SteadyState
    from fhdp_mpc.solver.methods import DDP as DDP
    from fhdp_mpc.solver.methods import SPDP as SPDP
    from fhdp_mpc.solver.methods import UDP as UDP
    from fhdp_mpc.solver.samplers import CEM as CEM
    from fhdp_mpc.solver.samplers import MPPI as MPPI
    from fhdp_mpc.solver.samplers import EnsembleDP as EnsembleDP
    from fhdp_mpc.solver.solution import Solution as Solution
    from fhdp_mpc.solver.solution import Status as Status
    from fhdp_mpc.solver.solve import solve as solve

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
if not TYPE_CHECKING:  # a checker cannot read this, and goes by the imports above
    __all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "models":
        return import_module("fhdp_mpc.models")
    if name not in _HOMES:
        raise AttributeError(f"module 'fhdp_mpc' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"fhdp_mpc.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*_HOMES, "models"]
