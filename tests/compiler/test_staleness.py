"""A value that changes after compiling never makes two models of one problem in silence."""

import pickle

import numpy as np
import pytest

from fhdp_mpc import MPCAgent, Problem, QuadraticCost, rk4, solve

SETTINGS = {"gain": 1.0, "unread": 0}


def drift(x, u):
    # Far from the goal, where no sample of the function would show a change.
    return u + np.where(x > 1000, SETTINGS["gain"], np.where(x < -1e9, np.nan, 0))


@pytest.fixture
def agent():
    sizes = {"state_size": 1, "control_size": 1, "horizon": 3}
    agent = MPCAgent(Problem(dynamics=rk4(drift, dt=0.5), cost=QuadraticCost(), **sizes))
    agent.act([1])
    return agent


USES = {"the pickle": pickle.dumps, "backward": lambda a: solve(a.problem, [1], method="udp")}


@pytest.mark.parametrize("use", USES)
def test_a_changed_global_gives_a_warning(agent, use, monkeypatch):
    monkeypatch.setitem(SETTINGS, "gain", 2.0)
    with pytest.warns(UserWarning, match=f"dynamics reads.*has changed.*{use}"):
        USES[use](agent)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("use", USES)
def test_no_warning_where_the_model_is_one(agent, use, monkeypatch):
    monkeypatch.setitem(SETTINGS, "unread", 1)
    USES[use](agent)
    monkeypatch.setitem(SETTINGS, "gain", 2.0)
    USES[use](MPCAgent(agent.problem.replace()))
