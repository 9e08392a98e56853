"""What became of a solve or an episode, beside the outside solver's."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.closed_loop import Array
from benchmarks.random_problems.drawing import Instance
from benchmarks.random_problems.posing import Posed
from benchmarks.random_problems.reference import Reference
from fhdp_mpc import MPCAgent, Solution, Status, solve

ACCURACY = 1e-4  # of a right plan's cost, relatively, and of its limits
CLEARLY_INFEASIBLE = 1e-3
EPISODE, ENDING = 60, 12  # steps

RIGHT = "right and CONVERGED"
REFUSED = "infeasible, and not CONVERGED"
UNCHECKED = "feasible and CONVERGED, with no reference"
WRONG = "WRONG but CONVERGED"
CLOSE, NEAR = "within 0.1%", "within 5%"
GOOD = (RIGHT, REFUSED, UNCHECKED, CLOSE, NEAR)


class Verdict(NamedTuple):
    method: str
    outcome: str
    detail: str


def judge_solves(instance: Instance, methods: Sequence[str]) -> Iterator[Verdict]:
    """Nothing, if the outside solvers can neither solve a convex instance nor refute it."""
    reference, (_, s) = Reference(instance), instance.sizes
    given, best, is_infeasible = np.append(np.zeros(s), instance.start), None, False
    if not instance.curvature:
        may_clash = instance.traits["room"] < 0
        is_infeasible = may_clash and reference.least_violation(given) > CLEARLY_INFEASIBLE
        best = None if is_infeasible else reference.optimum(given)
        # A linear cost can drive an unstable plant so far that rounding decides the rest.
        if not is_infeasible and (best is None or np.abs(best).max() > 1e4):
            return
    posed = Posed(instance)
    problem = posed.problem()
    start, before = posed.to_user(instance.start, posed.x), posed.to_user(0, posed.u)
    for method in methods:
        plan = solve(problem, start, method=method, previous_control=before)
        states, controls = plan.states, plan.controls
        w = reference.variables(
            posed.from_user(states, posed.x), posed.from_user(controls, posed.u)
        )
        if instance.curvature and np.isfinite(w).all():
            best = reference.optimum(given, near=w)
        cost, violation = reference.cost(w), reference.violation(w, given)
        least = np.nan if best is None else reference.cost(best)
        stated = posed.cost_from_user(plan.cost)
        if is_infeasible:
            outcome = WRONG if plan.status is Status.CONVERGED else REFUSED
        else:
            outcome = outcome_of(plan, cost=cost, stated=stated, least=least, violation=violation)
        detail = (
            f"{plan.status.name} after {plan.iterations}: costs {cost:.7g}, says {stated:.7g}, "
            f"best {least:.7g}, violation {violation:.1e}"
        )
        yield Verdict(method, outcome, detail)


def outcome_of(
    plan: Solution, *, cost: float, stated: float, least: float, violation: float
) -> str:
    """For a feasible problem. `least` is NaN where the outside solver failed."""
    is_right = violation <= ACCURACY and not cost - least > ACCURACY * max(abs(least), 0.01)
    if plan.status is not Status.CONVERGED:
        return "right but not CONVERGED" if is_right and np.isfinite(least) else "not solved"
    if not (is_right and abs(stated - cost) <= 0.1 * ACCURACY * max(abs(cost), 1)):
        return WRONG
    return RIGHT if np.isfinite(least) else UNCHECKED


def judge_loops(instance: Instance, methods: Sequence[str]) -> Iterator[Verdict]:
    """The default agent against exact QPs. Nothing, if those lose feasibility or the plant."""
    reference, (n, s) = Reference(instance), instance.sizes

    def exact(previous: Array, state: Array) -> Array:
        best = reference.optimum(np.append(previous, state))
        return np.full(s, np.nan) if best is None else best[s + n : s + n + s]

    ideal = _episode(instance, exact)
    if ideal is None:
        return
    posed = Posed(instance)
    problem = posed.problem()
    for method in methods:
        agent = MPCAgent(problem, method=method)
        agent.reset(previous_control=posed.to_user(0, posed.u))

        def act(_: Array, state: Array, agent: MPCAgent = agent) -> Array:
            return posed.from_user(agent.act(posed.to_user(state, posed.x)), posed.u)

        yield Verdict(method, *compare_episodes(instance, _episode(instance, act), ideal))


def _episode(instance: Instance, act: Callable[[Array, Array], Array]) -> Array | None:
    """(x, u) at each step, or None if it ran away."""
    state, control, steps = instance.start, np.zeros(instance.sizes[1]), []
    while len(steps) < EPISODE:
        control = act(control, state)
        steps.append(np.append(state, control))
        if not np.abs(steps[-1]).max() < 100:
            return None
        state = instance.step(steps[-1])
    return np.array(steps)


def compare_episodes(instance: Instance, played: Array | None, ideal: Array) -> tuple[str, str]:
    """Errors count in the range that each state and control covers in the ideal episode."""
    if played is None:
        return "runs away", ""
    n, span = instance.sizes[0], np.maximum(np.ptp(ideal, axis=0), 0.1)
    error = np.abs(played - ideal) / span
    roughness = [np.abs(np.diff(z[-ENDING:] / span, 2, axis=0))[:, n:] for z in (played, ideal)]
    chatter, violation = np.mean(roughness[0] - roughness[1]), 0.0
    if (limit := instance.limits.get("state_bounds")) and not limit.is_soft:
        violation = np.maximum(limit.low - played[1:, :n], played[1:, :n] - limit.high).max()
    faults = {
        "breaks a limit": violation > 1e-3,
        "chatters": chatter > 0.01,
        "ends over 2% off": error[-ENDING:].max() > 0.02,
        "strays over 5%": error.max() > 0.05,
        NEAR: error.max() > 1e-3,
        CLOSE: True,
    }
    detail = (
        f"off by {error.max():.1e}, at the end {error[-ENDING:].max():.1e}, "
        f"chatter {chatter:.1e}, violation {max(violation, 0):.1e}"
    )
    return next(name for name, holds in faults.items() if holds), detail
