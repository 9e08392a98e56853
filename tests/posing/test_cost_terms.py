"""Costs as sums of named terms, against SciPy's optimum."""

import dataclasses
import pickle

import numpy as np
import pytest

from fhdp_envs import ProblemEnv
from fhdp_mpc import MPCAgent, QuadraticCost, Rollout, rollout, solve
from tests.posing.cart import CART, FEATURES, GOAL, METHODS, opaque, optimum, posed


def track(x, u):
    return (x - GOAL) @ (x - GOAL) / 2


def arrive(x):
    return (x - GOAL) @ (x - GOAL) / 2


def effort(x, u):
    return 0.05 * u @ u


def haste(x, u):
    return x[1] ** 4


def shortfall(x):
    return 3 * (x[0] - 1.2) ** 2


SPLITS = {
    "functions": {
        "cost": {"track": track, "effort": effort, "haste": haste},
        "terminal_cost": {"track": arrive, "shortfall": shortfall},
    },
    "beside a quadratic": {
        "cost": {"haste": haste, "track": CART.cost},
        "terminal_cost": shortfall,
    },
    "a quadratic at the end": {
        "cost": {"track": track, "effort": effort, "haste": haste},
        "terminal_cost": {"arrive": QuadraticCost(goal=GOAL), "shortfall": shortfall},
    },
}
BEST = optimum(extra=lambda x, u, du: np.sum(x[:-1, 1] ** 4) + shortfall(x[-1]))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("split", SPLITS)
def test_terms_are_summed(split, method):
    problem = pickle.loads(pickle.dumps(CART.replace(**SPLITS[split])))
    assert solve(problem, [0, 0], method=method).cost == pytest.approx(BEST.cost, rel=1e-6)
    first = MPCAgent(problem, method=method).act([0, 0])
    assert first == pytest.approx(BEST.controls[0], abs=3e-3)
    assert problem.stage_cost([0, 2], [3]) == pytest.approx(2.5 + 0.45 + 16)


def test_a_plan_has_each_term_by_stage(tmp_path):
    problem = CART.replace(**SPLITS["beside a quadratic"], rate_weight=2)
    solution = pickle.loads(pickle.dumps(solve(problem, [0, 0])))
    x, u, terms = solution.states, np.r_[solution.controls[:, 0], 0], solution.cost_terms
    assert list(terms) == ["haste", "track", "terminal_cost", "rate_weight"]
    assert terms["haste"] == pytest.approx([*x[:-1, 1] ** 4, 0])
    assert terms["track"] == pytest.approx(np.sum((x - GOAL) ** 2, axis=1) / 2 + 0.05 * u**2)
    assert terms["terminal_cost"] == pytest.approx([0] * 20 + [shortfall(x[-1])])
    assert terms["rate_weight"] == pytest.approx([*np.diff(u[:-1], prepend=0) ** 2, 0])
    assert solution._limits["rate_bounds"].values[:, 0] == pytest.approx(np.diff(u[:-1], prepend=0))
    solution.save_plot(tmp_path / "plan.svg")
    assert f"haste: {terms['haste'].sum():.3g}" in (tmp_path / "plan.svg").read_text()


@pytest.mark.parametrize("feature", [name for name in FEATURES if "soft" in name or "once" in name])
def test_the_terms_add_up_with_prices(feature):
    solution = solve(posed(feature), [0, 0])
    assert sum(solution.cost_terms.values()).sum() == pytest.approx(solution.cost)


def test_the_terms_are_those_that_the_plan_was_made_under():
    agent = MPCAgent(CART)
    agent.act([0, 0])
    agent.set_parameters(goal=[5, 0], state_weight=7)
    assert agent.plan.cost_terms["cost"].sum() == pytest.approx(agent.plan.cost)


def test_a_rollout_keeps_and_draws_each_plans_terms(tmp_path):
    env = ProblemEnv(CART.replace(cost={"track": CART.cost, "$haste": haste}))
    rollout(env, "spdp", seed=0, max_steps=30).save(tmp_path / "episode.npz")
    episode = Rollout.load(tmp_path / "episode.npz")
    assert episode.term_names.tolist() == ["track", "$haste"]
    assert episode.plan_terms[:, 1] == pytest.approx(np.sum(episode.plans[:, :-1, 1] ** 4, axis=1))
    assert episode.plan_terms.sum(axis=1) == pytest.approx(episode.plan_costs)
    episode.save_plot(tmp_path / "episode.svg")
    assert "$haste: " in (tmp_path / "episode.svg").read_text()


def test_a_term_may_be_a_black_box():
    problem = CART.replace(
        cost={"track": CART.cost, "haste": opaque(haste)}, terminal_cost=shortfall
    )
    with pytest.warns(UserWarning, match=r"cost\['haste'\] runs as a black box"):
        assert solve(problem, [0, 0]).cost == pytest.approx(BEST.cost, rel=1e-6)


def test_a_quadratic_term_has_the_goal():
    agent = MPCAgent(CART.replace(cost={"track": CART.cost, "haste": haste}))
    forward = agent.act([0, 0])
    agent.set_parameters(goal=-GOAL)
    agent.reset()
    assert agent.act([0, 0]) == pytest.approx(-forward)


def test_a_terminal_cost_stays_beside_a_new_quadratic_and_later_edits_are_not_heard():
    terms = {"shortfall": shortfall}
    problem = CART.replace(terminal_cost=terms)
    terms.clear()
    for other in (problem.replace(cost=QuadraticCost()), dataclasses.replace(problem, horizon=3)):
        assert other.terminal_cost == {"shortfall": shortfall}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cost": {}}, "cost has no terms"),
        ({"cost": [track, effort]}, "cost is a list. Name its terms"),
        ({"cost": {1: track}}, "cost has the key 1"),
        ({"cost": {"a": 1.0}}, r"cost\['a'\] must be a function"),
        ({"cost": {"a": CART.cost, "b": QuadraticCost()}}, r"cost\['b'\] is a second Quadr"),
        ({"terminal_cost": CART.cost}, "terminal_cost is a second QuadraticCost"),
        ({"cost": track, "terminal_cost": QuadraticCost(terminal_weight="lqr")}, "term of cost"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CART.replace(**arguments)
