"""Rows with values or models of their own act as agents of their own would."""

import pickle
from contextlib import closing
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

from fhdp_mpc import MPCAgent, Preview, models

PROBLEM = models.pendulum.task().replace(horizon=10)
STATES = np.array([[3.0, 0.0], [2.9, 0.3]])
ROWS = [
    {"mass": 1.0, "goal": [3.0, 0], "state_weight": [1, 1], "control_bounds": (-2, 0.1)},
    {"mass": 0.5, "goal": [3.2, 0], "state_weight": [1, 2], "control_bounds": (-2, 0.3)},
]
COLUMNS = {name: [row[name] for row in ROWS] for name in ROWS[0]}


@pytest.mark.parametrize(
    "parameters",
    [
        ROWS,
        COLUMNS,
        {name: np.array(each) for name, each in COLUMNS.items()},
        COLUMNS | {"control_bounds": (-2, np.array([[0.1], [0.3]])), "length": 0.5},
        COLUMNS | {"mass": [Preview([1.0, 1.0]), 0.5]},
    ],
)
def test_parameters_for_each_row(parameters):
    agent = MPCAgent(PROBLEM, method="ddp")
    actions, _ = agent.predict(STATES, parameters=parameters)
    for state, row, action in zip(STATES, ROWS, actions, strict=True):
        alone = MPCAgent(PROBLEM, method="ddp")
        alone.set_parameters(**row)
        assert action == pytest.approx(alone.act(state))
    agent.predict(STATES, episode_start=[False, True])
    assert [row["goal"][0] for row in agent.row_parameters] == [3.0, np.pi]


def test_too_few_rows_are_named():
    with pytest.raises(ValueError, match="a row for each of the 2"):
        MPCAgent(PROBLEM, method="ddp").predict(STATES, parameters={"mass": [1, 2, 3]})


def pendulum(g, max_torque):
    env = gym.make("Pendulum-v1", g=g)
    env.unwrapped.max_torque = max_torque
    return env


@pytest.mark.parametrize("kind", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
def test_members_that_differ_get_a_model_each(kind):
    makers = [partial(pendulum, 10.0, 2.0), partial(pendulum, 4.0, 1.0)]
    with closing(kind(makers)) as envs:
        agents = [MPCAgent.from_env(env, method="ddp") for env in (envs, *(m() for m in makers))]
        observations, _ = envs.reset(seed=0)
        for step in range(4):
            agents = [pickle.loads(pickle.dumps(each)) for each in agents] if step == 1 else agents
            for agent in agents if step == 2 else ():
                agent.set_parameters(mass=1.1)
                agent.reset()
            actions, _ = agents[0].predict(observations)
            assert actions.tolist() == [
                a.act(o).tolist() for a, o in zip(agents[1:], observations, strict=True)
            ]
            observations, *_ = envs.step(actions)
    with pytest.raises(ValueError, match="a model for each of 2 envs"):
        agents[0].predict(observations[:1])
