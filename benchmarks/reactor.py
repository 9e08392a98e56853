"""The reactor of examples/reactor.py in closed loop, beside do-mpc, with its kinetics off.

Both plan with the nominal model, by the same collocation, and neither estimates. The cost is the
sum of the squared error of B and the price of the moves. The excess is the reactor's largest
overshoot of its soft limit.
"""

import argparse
import importlib.util
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from benchmarks.closed_loop import Array
from benchmarks.tables import markdown
from examples.reactor import (
    DT,
    HOTTEST,
    PRICE,
    RESTING,
    START,
    TARGET,
    TOLERANCE,
    problem,
    react,
    simulate,
)
from fhdp_mpc import MPCAgent

Act = Callable[[Array], Array]
# do-mpc leaves scaling to its user. These are the scales of its own example.
STATE_SCALES, CONTROL_SCALES = np.array([1, 1, 100, 100]), np.array([100, 2000])


def ours(**options: Any) -> Act:
    agent = MPCAgent(problem, **options)
    agent.reset(previous_control=RESTING)
    return agent.act


def theirs(ode: Any = react, scenarios: dict[str, list[float]] | None = None) -> Act:
    """With `scenarios`, its tree branches once, into every combination of those values."""
    import casadi

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # it lists its optional parts that are missing
        import do_mpc

    model = do_mpc.model.Model("continuous")
    x, u = model.set_variable("_x", "x", (4, 1)), model.set_variable("_u", "u", (2, 1))
    p = SimpleNamespace(
        kinetics=1, **{name: model.set_variable("_p", name) for name in scenarios or {}}
    )
    rates = ode(casadi.vertsplit(x), casadi.vertsplit(u), p)
    model.set_rhs("x", casadi.vertcat(*rates))
    model.setup()

    mpc, x = do_mpc.controller.MPC(model), model.x["x"]
    mpc.settings.n_horizon, mpc.settings.t_step = problem.horizon, DT
    mpc.settings.supress_ipopt_output()
    mpc.scaling["_x", "x"], mpc.scaling["_u", "u"] = STATE_SCALES, CONTROL_SCALES
    mpc.set_objective(lterm=(x[1] - TARGET) ** 2, mterm=(x[1] - TARGET) ** 2)
    mpc.set_rterm(u=np.multiply(problem.rate_weight, CONTROL_SCALES**2) / 2)
    for index, side in enumerate(("lower", "upper")):
        mpc.bounds[side, "_x", "x"] = problem.state_bounds[index].copy()
        mpc.bounds[side, "_u", "u"] = problem.control_bounds[index].copy()
    mpc.set_nl_cons("hot", x[2], ub=HOTTEST, soft_constraint=True, penalty_term_cons=PRICE)
    if scenarios:
        mpc.settings.n_robust = 1
        mpc.set_uncertainty_values(**{name: np.array(each) for name, each in scenarios.items()})
    mpc.setup()
    mpc.x0, mpc.u0 = np.array(START), np.array(RESTING, float)
    mpc.set_initial_guess()
    return lambda state: np.ravel(mpc.make_step(state))


def cost_of(states: Array, controls: Array) -> float:
    moves = np.diff(controls, axis=0, prepend=[RESTING])
    return float(np.sum((states[:, 1] - TARGET) ** 2) + np.sum(moves**2 @ problem.rate_weight) / 2)


def score(act: Act, kinetics: float) -> tuple[float, float]:
    """The cost, and the excess in kelvin."""
    states, controls = simulate(act, kinetics)
    return cost_of(states, controls), max(states[:, 2].max() - HOTTEST, 0)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reactor", description=__doc__)
    add = parser.add_argument
    add("--kinetics", nargs="+", type=float, default=[0.9, 1.1], help="default: 0.9 1.1")
    factors = parser.parse_args(argv).kinetics
    warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")  # about np.exp
    controllers: dict[str, Callable[[], Act]] = {
        "SPDP, as in the example": partial(ours, tolerance=TOLERANCE),
        "DDP, likewise": partial(ours, method="ddp", tolerance=TOLERANCE),
        "SPDP, default tolerance": ours,
    }
    if importlib.util.find_spec("do_mpc"):
        controllers["do-mpc"] = theirs
    else:
        print('Skipping do-mpc: it is not installed; see the "bench" extra.')
    headings = [f"{what}, x{factor:g}" for factor in factors for what in ("cost", "excess in K")]
    rows = [
        [name, *(f"{figure:.5f}" for factor in factors for figure in score(make(), factor))]
        for name, make in controllers.items()
    ]
    print(markdown(["", *headings], rows))


if __name__ == "__main__":
    main()
