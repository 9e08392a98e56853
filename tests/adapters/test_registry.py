"""Which adapter an env gets, through its wrappers, and the errors where it gets none."""

import copy
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.classic_control import AcrobotEnv, PendulumEnv
from gymnasium.envs.registration import EnvSpec

from fhdp_mpc import Adapter, MPCAgent, QuadraticCost, models
from fhdp_mpc.adapters.registry import adapter_for, bind

OURS = "fhdp_envs:fhdp/Pendulum-v0"
PROBLEM = models.pendulum.task()
pytestmark = pytest.mark.filterwarnings("ignore:::gymnasium.spaces.box")


class Windy(PendulumEnv):
    def step(self, u):
        return super().step(u + 1)


class Mirrored(PendulumEnv):
    def _get_obs(self):
        return -super()._get_obs()


class Gusty(Windy):
    pass


class Lunar(PendulumEnv):
    def __init__(self):
        super().__init__(g=1.6)


class Heavy(AcrobotEnv):
    LINK_MASS_2 = 3.0


class Reversed(gym.Wrapper):
    def step(self, action):
        return self.env.step(-action)


class Sly(wrappers.ClipAction):
    def action(self, action):
        return -action


class Bonus(gym.RewardWrapper):
    def reward(self, reward):
        return reward + 1


@pytest.mark.parametrize("thing", ["Pendulum-v1", None, PendulumEnv, PROBLEM])
def test_what_is_no_env_is_refused(thing):
    with pytest.raises(TypeError, match=r"env must be.*gymnasium\.make"):
        MPCAgent.from_env(thing)


def test_an_unknown_env_is_shown_the_way():
    with pytest.raises(ValueError, match=r"FrozenLake-v1.*Acrobot-v1.*adapter=Adapter\("):
        MPCAgent.from_env(gym.make("FrozenLake-v1"))


@pytest.mark.parametrize("cls", [Windy, Mirrored, Gusty])
def test_other_physics_under_a_known_id_is_refused(cls):
    with pytest.raises(ValueError, match=cls.__name__):
        adapter_for(gym.make(EnvSpec("Pendulum-v1", entry_point=cls)))


def test_a_patched_instance_is_refused():
    env = PendulumEnv()
    env.step = lambda action: PendulumEnv.step(env, -action)
    with pytest.raises(ValueError, match="overrides"):
        adapter_for(env)


def test_settings_are_followed_however_they_are_made():
    assert adapter_for(gym.make("Pendulum-v1", g=3.7)).problem.parameters["g"] == 3.7
    assert adapter_for(Lunar()).problem.parameters["g"] == 1.6
    assert adapter_for(Heavy()).problem.parameters["mass_2"] == 3.0


def test_only_an_env_with_an_adapter_passes_on_its_delay():
    env = gym.make(OURS, delay=2)
    assert bind(env).options == bind(env, adapter=adapter_for(env)).options == {"delay": 2}
    foreign = PendulumEnv()
    foreign.delay = 0.5
    assert "delay" not in bind(foreign).options


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"adapter": PROBLEM}, TypeError, "adapter must be an Adapter"),
        ({"problem": Adapter(PROBLEM)}, TypeError, "problem must be a Problem"),
        ({"problem": models.cartpole.task()}, ValueError, r"\(4, 1\).*\(2, 1\)"),
        ({"adapter": Adapter(PROBLEM)}, ValueError, "state_size=2.*to_state"),
        (
            {"adapter": Adapter(models.quadcopter.task(), to_state=list)},
            ValueError,
            "control_size=4.*to_action",
        ),
    ],
)
def test_a_wrong_adapter_or_problem_is_explained(keywords, error, message):
    with pytest.raises(error, match=message):
        MPCAgent.from_env(gym.make("Pendulum-v1"), **keywords)


def test_discrete_actions_need_a_map():
    with pytest.raises(ValueError, match=r"Discrete\(2\).*to_action"):
        bind(gym.make("CartPole-v1"), adapter=Adapter(models.cartpole.task()))


def test_an_action_of_the_wrong_shape_is_caught():
    adapter = Adapter(PROBLEM, to_state=list, to_action=lambda u: np.tile(u, 2))
    to_action = bind(gym.make("Pendulum-v1"), adapter=adapter).adapter.to_action
    with pytest.raises(ValueError, match=r"to_action returned shape \(2,\)"):
        to_action(np.zeros(1))


def test_another_problem_keeps_the_maps_and_the_actions_legal():
    env = gym.make("Pendulum-v1")
    adapter = bind(env, problem=PROBLEM).adapter
    assert adapter.problem is PROBLEM
    assert adapter.to_action(np.array([2.5])) == env.action_space.high


@pytest.mark.parametrize(
    "wrap",
    [
        Reversed,
        Sly,
        wrappers.NormalizeObservation,
        wrappers.TimeAwareObservation,
        lambda env: wrappers.DelayObservation(env, 1),
        lambda env: wrappers.FrameStackObservation(env, 2),
        lambda env: wrappers.StickyAction(env, 0.5),
        lambda env: wrappers.TransformObservation(env, np.negative, None),
        lambda env: wrappers.TransformAction(env, np.negative, None),
    ],
)
@pytest.mark.parametrize("env_id", ["Pendulum-v1", OURS])
def test_a_wrapper_that_cannot_be_followed_is_named(env_id, wrap):
    wrapped = wrap(gym.make(env_id))
    with pytest.raises(ValueError, match=f"wrapper {type(wrapped).__name__} "):
        adapter_for(wrappers.RecordEpisodeStatistics(wrapped))
    own = Adapter(PROBLEM, to_state=list)
    assert bind(wrapped, adapter=own).adapter.to_state is list


def test_observations_rounded_to_integers_are_refused():
    with pytest.raises(ValueError, match="wrapper DtypeObservation"):
        adapter_for(wrappers.DtypeObservation(gym.make("Pendulum-v1"), np.int32))


def test_rescalings_are_followed_through_harmless_wrappers():
    plain, env = gym.make("Pendulum-v1"), gym.make("Pendulum-v1")
    env = wrappers.RescaleAction(Bonus(wrappers.RescaleAction(env, 0.0, 1.0)), -3.0, 7.0)
    env = wrappers.RescaleObservation(wrappers.FlattenObservation(env), 2.0, 3.0)
    env = wrappers.NormalizeReward(wrappers.ClipAction(wrappers.DtypeObservation(env, np.float64)))
    outer, inner = adapter_for(env), adapter_for(plain)
    env.reset(seed=0), plain.reset(seed=0)
    for control in np.array([[-2.0], [0.3], [2.0]]):
        seen = outer.to_state(env.step(outer.to_action(control))[0])
        expected = inner.to_state(plain.step(inner.to_action(control))[0])
        assert seen == pytest.approx(expected, abs=1e-4)
    with pytest.raises(ValueError, match="observation has shape"):
        outer.to_state([2.5])


@pytest.mark.parametrize("env_id", ["MountainCar-v0", "MountainCarContinuous-v0", "Acrobot-v1"])
def test_an_adapter_pickles_without_its_env(env_id):
    env = gym.make(env_id)
    adapter, observation = adapter_for(env), env.reset(seed=0)[0]
    saved = pickle.dumps(adapter)
    assert b"gymnasium" not in saved
    for each in (pickle.loads(saved), copy.deepcopy(adapter)):
        expected = adapter.problem.step(adapter.to_state(observation), [1])
        assert (each.problem.step(each.to_state(observation), [1]) == expected).all()
        assert each.to_action(np.ones(1)) == adapter.to_action(np.ones(1))


def test_an_action_is_held_only_for_a_problem_that_is_given():
    env = gym.make(OURS)
    with pytest.raises(ValueError, match="problem= whose step spans 2"):
        MPCAgent.from_env(env, hold=2)
    assert bind(env, {"hold": 2}, problem=PROBLEM).options["hold"] == 2


def test_the_extras_are_not_imported():
    code = (
        "import sys, gymnasium, fhdp_mpc.adapters.registry as registry;"
        "registry.bind(gymnasium.make('Pendulum-v1'));"
        "assert not {'mujoco', 'stable_baselines3'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_each_row_takes_its_parameters_from_its_own_observation():
    adapter = Adapter(
        PROBLEM.replace(cost=QuadraticCost(state_weight=1, control_weight=1e-4)),
        to_state=lambda seen: [0, 0],
        to_parameters=lambda seen: {"goal": [seen[0], 0]},
    )
    agent = MPCAgent.from_env(gym.make("Pendulum-v1"), adapter=adapter, restarts=0)
    agent = pickle.loads(pickle.dumps(agent))
    for goal in (0.3, -0.2):
        agent.act([goal, 0, 0])
        assert agent.plan.states[-1, 0] == pytest.approx(goal, abs=0.03)
    agent.predict(np.array([[0.1, 0, 0], [0.3, 0, 0]]))
    assert [plan.states[-1, 0] for plan in agent.row_plans] == pytest.approx([0.1, 0.3], abs=0.03)
