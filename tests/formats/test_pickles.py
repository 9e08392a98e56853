"""Today's pickles: one name of ours, no bytecode of ours, and a plan that any core takes up."""

import copy
import dis
import pickle
import re
import sys

import numpy as np
import pytest

from fhdp_mpc import DDP, MPCAgent, QuadraticCost, models, rk4
from fhdp_mpc.agent import saving
from fhdp_mpc.storage import code, pickles
from tests.formats import samples, systems, test_format_2
from tests.formats.episodes import cart, play_env


def assert_names_one_module(saved):
    """Gymnasium's specs hold entry points as text, which end in a colon and a class."""
    found = set(re.findall(rb"(fhdp_(?:mpc|envs)[\w.]*)(?![\w.:])", saved))
    assert found == {b"fhdp_mpc.storage.pickles"}


@pytest.mark.parametrize("name", samples.ENV_AGENTS)
def test_an_agent_for_an_env_is_stored_by_name_and_takes_the_same_next_action(name):
    if "-v5" in str(samples.ENV_AGENTS[name][0]):
        pytest.importorskip("mujoco")
    env, make_agent = samples.env_and_agent(name)
    agent = make_agent()
    *_, observation = play_env(agent, env, env.reset(seed=0)[0], 1)
    saved = pickle.dumps(copy.deepcopy(agent))
    twin = pickle.loads(saved)
    for each in (saved, pickle.dumps(twin)):
        assert_names_one_module(each)
        assert b"_make_function" not in each
    np.testing.assert_array_equal(twin.act(observation), agent.act(observation))


def test_a_built_in_model_keeps_the_constants_that_its_env_had():
    env, make_agent = samples.env_and_agent("Pendulum")
    env.unwrapped.max_speed, env.unwrapped.dt = 3.0, 0.1
    problem = make_agent().problem.replace(horizon=5)
    env.unwrapped.max_speed = 8.0
    assert pickle.loads(pickle.dumps(problem)).step([0, 5], [0]) == pytest.approx([0.3, 3])


@pytest.mark.parametrize("name", samples.ENVS)
def test_an_env_goes_on_and_draws_the_same(name):
    env = samples.ENVS[name]()
    env.reset(seed=1)
    samples.drive(env, 3)
    saved = pickle.dumps(env)
    assert_names_one_module(saved)
    assert (b"_make_function" in saved) == (name == "lambdas")
    twin = pickle.loads(saved)
    if env.render_mode:
        np.testing.assert_array_equal(twin.render(), env.render())
    np.testing.assert_array_equal(samples.drive(twin, 12), samples.drive(env, 12))


@pytest.mark.parametrize(
    "name", ["solution", "methods", "results", *(f"problem_{each}" for each in samples.PROBLEMS)]
)
def test_all_else_names_one_module(name):
    saved = pickle.dumps(test_format_2.load(name)[0])
    assert_names_one_module(saved)
    assert repr(pickle.loads(saved)) == repr(test_format_2.load(name)[0])


@pytest.mark.parametrize("name", samples.EPISODES)
def test_another_core_goes_on_from_the_plan(name, monkeypatch):
    agent, expected = test_format_2.load(f"agent_{name}")
    saved = pickle.dumps(agent)
    assert_names_one_module(saved)
    monkeypatch.setattr(saving, "_core", lambda: "another")
    monkeypatch.delattr(saving, "_take_up")
    test_format_2.assert_goes_on(pickle.loads(saved), samples.EPISODES[name], expected)


def test_another_core_keeps_a_guess_and_the_control_before_it(monkeypatch):
    agent = MPCAgent(samples.smooth_cart(), first_iterations=1, restarts=0)
    agent.reset(initial_controls=np.linspace(2, -1, 20), previous_control=2.2)
    saved = pickle.dumps(agent)
    monkeypatch.setattr(saving, "_core", lambda: "another")
    twin = pickle.loads(saved)
    assert twin.act([0, 0]) == agent.act([0, 0]) >= 1.8
    assert twin.plan.cost_history[0] == agent.plan.cost_history[0]


def test_a_lambda_from_another_python_is_refused_by_both_versions(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(code, "_PYTHON", "3.99")
        with_lambda, without = map(pickle.dumps, (samples.cart_of_lambdas(), cart()))
    with pytest.raises(ValueError, match=rf"Python 3\.99.*Python 3\.{sys.version_info.minor}\b"):
        pickle.loads(with_lambda)
    assert pickle.loads(without).step([0, 0], [1]) == pytest.approx(cart().step([0, 0], [1]))


# `lambda x: np.sin(x[0])`, as each version compiles it.
BYTECODE = {
    11: "9700740000000000000000000000a00100000000000000000000000000000000000000"
    "007c00640119000000000000000000a6010000ab0100000000000000005300",
    12: "9700740000000000000000006a030000000000000000000000000000000000007c0064"
    "0119000000ab010000000000005300",
    13: "95005b0000000000000000005203000000000000000000000000000000000000550053"
    "010500000035010000000000002400",
}


def test_bytecode_in_an_older_format_is_told_from_that_of_other_pythons():
    for minor, text in BYTECODE.items():
        assert code._is_for_this_python(bytes.fromhex(text)) == (minor == sys.version_info.minor)
    for function in (dis.get_instructions, systems.effort, MPCAgent.predict):
        assert code._is_for_this_python(function.__code__.co_code)


@pytest.mark.parametrize(("kind", "version"), [("DDP", pickles.FORMAT + 1), ("Hologram", 3)])
def test_a_later_release_is_refused(kind, version):
    with pytest.raises(ValueError, match="Upgrade fhdp-mpc"):
        pickles.load(kind, version, {})


def test_an_argument_that_a_pickle_lacks_takes_its_default():
    assert pickles.load("DDP", 3, {"gauss_newton": True}) == DDP(gauss_newton=True)


class Aimed(QuadraticCost):
    def __init__(self, place):
        super().__init__(goal=[place, 0])
        vars(self)["place"] = place


class Logging(MPCAgent):
    def __init__(self):
        super().__init__(cart(cost=Aimed(2.0)))
        self.log, self.shape = [self], lambda u: 2 * u


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_subclasses_keep_their_class_and_attributes(duplicate):
    twin = duplicate(Logging())
    assert type(twin) is Logging and twin.log[0] is twin and twin.shape(3) == 6
    assert twin.problem.cost.place == 2.0 and list(twin.parameters["goal"]) == [2, 0]


def test_a_lambda_that_calls_a_built_in_model_names_it_and_shares_what_it_shared():
    seen, step = [], rk4(models.pendulum.dynamics, dt=0.1)
    problem = models.pendulum.task().replace(
        dynamics=lambda x, u, p: seen.append(1) or step(x, u, p), cost=lambda x, u: len(seen)
    )
    saved = pickle.dumps(problem)
    assert_names_one_module(saved)
    twin = pickle.loads(saved)
    twin.step([0, 0], [0])
    assert twin.stage_cost([0, 0], [0]) == 1
