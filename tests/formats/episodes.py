"""The episodes that the sample agents were saved in, and how each goes on."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fhdp_mpc import SPDP, UDP, MPCAgent, Problem, QuadraticCost, Schedule, models, rk4
from tests.formats import systems

STEPS_AFTER = 20
# Every step is solved to the end, so that its action belongs to the problem, not to a solver.
THOROUGH = {"tolerance": 1e-9, "max_iterations": 100}


def cart(**changes):
    return Problem(
        dynamics=rk4(systems.cart, dt=0.1),
        cost=QuadraticCost(goal=[3, 0], state_weight=[1, 0.1], control_weight=0.1),
        state_size=2,
        control_size=1,
        horizon=20,
        control_bounds=(-4, 4),
        parameters={"mass": 1.0},
    ).replace(**changes)


def heavy_cart():
    return cart(parameters={"mass": 1.5})


def slow_cart():
    return cart(state_bounds=(None, [np.inf, 1.2]))


def tracking_cart():
    wave = np.column_stack([np.sin(0.2 * np.arange(60)), np.zeros(60)])
    return cart(parameters={"goal": Schedule(wave)})


def cart_with_cost_function():
    return cart(cost=systems.effort, terminal_cost=systems.miss, parameters={"target": 3.0})


def black_box_cart():
    return cart(dynamics=systems.carts, vectorized=True)


def puck():
    return Problem(
        dynamics=rk4(systems.puck, dt=0.1),
        cost=QuadraticCost(goal=[2, 0, 0, 0], state_weight=[1, 1, 0.1, 0.1], control_weight=0.1),
        state_size=4,
        control_size=2,
        horizon=25,
        control_bounds=(-4, 4),
        constraints=systems.post,
        parameters={"radius": 0.5},
    )


def pendulum():
    return models.pendulum.task().replace(horizon=30)


@dataclass(frozen=True)
class Episode:
    """An agent plays `steps` steps from each of `starts`, gets `changes`, and is saved.

    Attributes:
        plant: What it really drives, by default its own problem.
        push: Added to the state once it is saved.
        action_tolerance: How far another solver's next actions may lie from those stored.
        cost_tolerance: Likewise for their cost, as a share of it.
        seen: How many of the states its sensors read, by default all.
    """

    problem: Callable[[], Problem]
    options: dict = field(default_factory=dict)
    starts: tuple = ((0, 0),)
    steps: int = 6
    plant: Callable[[], Problem] | None = None
    changes: dict = field(default_factory=dict)
    push: tuple | float = 0.0
    action_tolerance: float = 0.03
    cost_tolerance: float = 0.01
    seen: int | None = None

    def agent(self):
        return MPCAgent(self.problem(), **THOROUGH | self.options)

    def play(self, agent, states, pending, time, steps):
        """Each step's actions, their cost, and the states and pending controls at the end."""
        plant, actions, cost = (self.plant or self.problem)(), [], 0.0
        states, pending = np.array(states, float), list(pending)
        for now in range(time, time + steps):
            seen = states[:, : self.seen]
            actions.append(agent.predict(seen)[0] if len(seen) > 1 else [agent.act(seen[0])])
            pending.append(actions[-1])
            points = list(zip(states, pending.pop(0), strict=True))
            cost += sum(plant.stage_cost(x, u, time=now) for x, u in points)
            states = np.array([plant.step(x, u, time=now) for x, u in points])
        return np.array(actions), cost, states, np.array(pending)


EPISODES = {
    "state_bounds": Episode(slow_cart, steps=12, action_tolerance=0.1),
    "constraint": Episode(puck, starts=((-2, 0.1, 0, 0),), action_tolerance=0.1),
    # Pushed across the post's centre line, it keeps to the side that its plan had chosen.
    "committed": Episode(
        puck,
        {"method": "ddp", "restarts": 0},
        starts=((-2, 0.1, 0, 0),),
        steps=1,
        push=(0, -0.3, 0, 0),
        action_tolerance=0.1,
    ),
    "delayed": Episode(cart, {"delay": 3, "method": "ddp"}),
    "estimating": Episode(cart, {"estimate": ["mass"]}, plant=heavy_cart, steps=10),
    "tracking": Episode(tracking_cart, {"method": "ilqr"}, steps=12),
    "delayed_estimating_changed": Episode(
        cart,
        {"delay": 2, "estimate": {"mass": 0.3}},
        plant=heavy_cart,
        steps=12,
        changes={"goal": [2.5, 0]},
    ),
    "shrinking_covariance": Episode(
        pendulum,
        {"method": SPDP(covariance=1.0, covariance_decay=0.98), "restarts": 0, "max_iterations": 5},
        starts=((2.6, 0.5),),
        steps=2,
    ),
    "udp": Episode(pendulum, {"method": UDP(spread=0.02)}, starts=((2.6, 0.5),), steps=2),
    "one_iteration": Episode(cart, {"method": "ddp", "max_iterations": 1, "restarts": 0}),
    "defaults": Episode(cart, {"tolerance": 1e-3, "max_iterations": 10}, action_tolerance=0.1),
    "cost_function": Episode(cart_with_cost_function, changes={"target": 2.0}),
    "black_box": Episode(black_box_cart, {"method": "ddp"}),
    "batch": Episode(tracking_cart, {"delay": 1}, starts=((0, 0), (1, -1), (-2, 0))),
    "unused": Episode(cart, {"delay": 1}, steps=0, changes={"mass": 1.2, "goal": [-1, 0]}),
}
PROBLEMS = {
    "state_bounds": slow_cart,
    "constraint": puck,
    "tracking": tracking_cart,
    "cost_function": cart_with_cost_function,
    "black_box": black_box_cart,
    "quadcopter": models.quadcopter.task,
}
ENV_ID = "fhdp_envs:fhdp/Pendulum-v0"


def play_env(agent, env, observation, steps):
    """Each step's action, their cost, and the last observation."""
    actions, cost = [], 0.0
    for _ in range(steps):
        actions.append(agent.act(observation))
        observation, reward, *_ = env.step(actions[-1])
        cost -= float(reward)
    return np.array(actions), cost, observation
