"""`model="env"` on envs that do not compile, each of a kind that people publish."""

import csv
import itertools
import logging
import os
import re
import sys
import threading
import time
import types

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from scipy.integrate import ode

from fhdp_mpc import CEM, MPCAgent, Status, rollout
from tests.adapters import users_envs
from tests.adapters.edited_models import EDITS, edited_file

pytestmark = pytest.mark.filterwarnings("ignore:.*black box")
SMALL = {"horizon": 4, "budget": 160}
# Ten steps at full speed from 1 to 0 give −Σ (k/10)².
BEST = -2.85


def own(env, **options):
    return MPCAgent.from_env(env, model="env", **options)


def played(env, steps=12, **options):
    return rollout(env, own(env, **options), seed=0, max_steps=steps)


class Slider(gym.Env):
    """From 1 towards 0, by at most 0.1 a step."""

    action_space, observation_space = users_envs.box(1, 1), users_envs.box(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = 1.0
        self.begin()
        return np.float32([self.x]), {}

    def begin(self):
        pass

    def move(self, action):
        self.x += 0.1 * action[0]

    def reward(self, action):
        return -(self.x**2)

    def step(self, action):
        ended = self.move(action)
        return np.float32([self.x]), self.reward(action), bool(ended), False, {}


class Integrated(Slider):
    def begin(self):
        self.solver = ode(lambda t, y, u: [u]).set_integrator("dopri5").set_initial_value([1.0])

    def move(self, action):
        self.x = self.solver.set_f_params(action[0]).integrate(self.solver.t + 0.1)[0]


class Pointing(Slider):
    def begin(self):
        self.gears = [types.SimpleNamespace(ratio=ratio) for ratio in (0.1, 0.05)]
        self.gear, self.lane = self.gears[0], ("left", 0)

    def move(self, action):
        self.x += self.gear.ratio * action[0] / (1 + self.lane[1])
        self.gear, self.lane = self.gears[int(action[0] > 0)], ("left", int(self.x > 1))


class HoldsModule(Slider):
    def __init__(self):
        self.library = np

    def move(self, action):
        self.x += 0.1 * self.library.linalg.eigvals([action]).item()


class Iterating(Slider):
    def begin(self):
        self.pushes = itertools.cycle([0.0, 0.0, 0.0])

    def move(self, action):
        self.x += 0.1 * action[0] + next(self.pushes)


class Raising(Slider):
    def move(self, action):
        if self.x > 1.05:
            raise RuntimeError("The integrator failed.")
        super().move(action)


class SharedNoise(Slider):
    def move(self, action):
        self.x += 0.1 * action[0] + 1e-4 * np.random.normal()  # noqa: NPY002
        self.x += 1e-4 * np.random.default_rng().normal()


class OddDraws(Slider):
    def move(self, action):
        draws = self.np_random
        noise = draws.poisson(lam=2) + draws.binomial(n=3, p=0.5) + draws.weibull(2)
        self.x += 0.1 * action[0] + 1e-5 * noise


class WrappedModel(Slider):
    def __init__(self):
        mujoco = pytest.importorskip("mujoco")
        model = mujoco.MjModel.from_xml_string(
            '<mujoco><option timestep="0.1"/><worldbody><body><joint type="slide" axis="1 0 0"/>'
            '<geom size="0.1"/></body></worldbody></mujoco>'
        )
        self.engine, self.model = mujoco, types.SimpleNamespace(ptr=model)
        self.data = mujoco.MjData(model)

    def begin(self):
        self.data.qpos = 1

    def move(self, action):
        self.data.qvel = action
        self.engine.mj_step(self.model.ptr, self.data)
        self.x = self.data.qpos[0]


@pytest.mark.parametrize(
    "kind",
    [Integrated, Pointing, HoldsModule, Iterating, Raising, SharedNoise, OddDraws, WrappedModel],
)
def test_an_env_that_can_be_copied_is_planned_well(kind):
    assert played(kind(), **SMALL).total_reward > BEST - 0.25


def test_the_shared_generators_are_left_as_they_were():
    env = SharedNoise()
    observation, _ = env.reset(seed=0)
    before = np.random.get_state()  # noqa: NPY002
    own(env, **SMALL).act(observation)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_a_generator_that_all_copies_share_is_drawn_from_and_left_as_it_was():
    class Windy(Slider):
        wind = np.random.default_rng(0)

        def move(self, action):
            self.x += 0.1 * action[0] + self.wind.normal(0, 0.05)

    env = Windy()
    assert own(env, **SMALL).act(env.reset()[0]) < -0.5
    assert Windy.wind.random() == np.random.default_rng(0).random()


class InLibrary(Slider):
    """Its state is in an object that cannot be copied, as that of a C library."""

    def __init__(self):
        self.world = threading.local()

    def begin(self):
        self.world.x = 1.0

    def move(self, action):
        self.x = self.world.x = self.world.x + 0.1 * action[0]


class InLibraryWithArguments(InLibrary):
    def __init__(self, unknown=None):
        super().__init__()


HOOKS = {
    "get_state": lambda env: env.world.x,
    "set_state": lambda env, x: setattr(env.world, "x", x),
}


@pytest.mark.parametrize("kind", [InLibrary, InLibraryWithArguments])
def test_hidden_state_is_refused_with_a_cure_that_works(kind):
    with pytest.raises(ValueError, match=r"world could not be copied\. Give get_state="):
        own(kind())
    episode = played(kind(), **SMALL, **HOOKS)
    assert episode.total_reward > BEST - 0.25
    assert np.diff(episode.observations[:, 0]) == pytest.approx(
        episode.actions[:, 0] / 10, abs=1e-6
    )


def test_a_state_that_leaves_something_out_is_refused():
    with pytest.raises(ValueError, match="cover all that a step reads"):
        own(InLibrary(), get_state=lambda env: None, set_state=lambda env, state: None)


def test_a_box2d_world_is_refused_with_the_cure():
    pytest.importorskip("Box2D")
    with pytest.raises(ValueError, match="get_state="):
        own(gym.make("LunarLander-v3"))


class Corridor(Slider):
    """−1 a step, until the end of a corridor 25 steps long."""

    action_space = spaces.Discrete(3)

    def move(self, action):
        self.x += 0.04 * (action - 1)
        return self.x > 1.99

    def reward(self, action):
        return -1.0


def test_a_flat_reward_is_searched_past():
    env = Corridor()
    agent = own(env, horizon=30, budget=600)
    assert rollout(env, agent, seed=0, max_steps=40).total_reward == -25


def test_a_plan_says_when_the_reward_is_flat_within_its_horizon():
    env = Corridor()
    agent = own(env, **SMALL)
    agent.act(env.reset()[0])
    assert agent.plan.status is Status.STALLED and "flat within the horizon" in agent.plan.message


def test_the_cure_for_a_flat_reward_works():
    episode = played(
        Corridor(), 40, **SMALL, terminal_cost=lambda observation: 25 * (2 - observation)
    )
    assert episode.total_reward == -25


def test_under_a_flat_reward_a_goal_that_is_shown_is_approached():
    class Reach(Slider):
        observation_space = spaces.Dict(
            achieved_goal=users_envs.box(1), desired_goal=users_envs.box(1)
        )

        def shown(self):
            return {"achieved_goal": np.float32([self.x]), "desired_goal": np.float32([0])}

        def reset(self, **keywords):
            super().reset(**keywords)
            return self.shown(), {}

        def step(self, action):
            self.move(action)
            return self.shown(), -1.0 * (abs(self.x) > 0.1), False, False, {}

    assert played(Reach(), 14, **SMALL).rewards[-1] == 0


def test_under_a_flat_reward_new_observations_are_sought():
    class Walled(Corridor):
        def move(self, action):
            self.x = max(self.x + 0.04 * (action - 1), 0.9)
            return self.x > 1.99

    assert played(Walled(), 60, **SMALL).terminated


def test_a_search_goes_on_from_the_rarest_place_that_it_has_reached():
    class Lock(Corridor):
        """A wrong digit starts the code again. One guess in 3¹⁰ is right."""

        def move(self, action):
            self.x = self.x + 1 if action == int("2012110202"[int(self.x) - 1]) else 1.0
            return self.x > 10

    assert played(Lock(), 14, horizon=20, budget=6000).terminated


def test_what_plans_that_end_early_leave_of_the_budget_is_spent():
    calls = []

    class Ledge(Slider):
        def move(self, action):
            calls.append(None)
            return abs(action[0] - 0.6) > 0.1

    env = Ledge()
    agent, (observation, _) = own(env, horizon=4, budget=160, method="cem"), env.reset(seed=0)
    calls.clear()
    agent.act(observation)
    assert 120 < len(calls) <= 160


class Gamble(Slider):
    """Action 1 wins more often than not, and is worth −3.95. Action 0 is worth 0.5."""

    action_space = spaces.Discrete(2)

    def move(self, action):
        self.x = 1 - self.x

    def reward(self, action):
        is_lucky = self.np_random.random() < 0.55
        return 0.5 if action == 0 else 1.0 if is_lucky else -10.0


def test_noise_is_really_drawn_and_the_envs_own_draws_are_not_foreseen():
    assert played(Gamble(), 30, horizon=2, budget=200).total_reward == 15


class Slow(Slider):
    seconds = 0.0

    def move(self, action):
        time.sleep(self.seconds)
        super().move(action)


def shown_budget(agent):
    return int(re.search(r"budget=(\d+)", repr(agent))[1])


def test_the_budget_follows_what_a_step_costs_and_repeats_the_run():
    env = Slow()
    env.seconds = 0.004
    first = own(env)
    assert shown_budget(first) <= 1 / env.seconds
    env.seconds = 0.0
    second = own(env, budget=shown_budget(first))
    assert repr(second) == repr(first)
    assert "budget" not in repr(own(env, max_iterations=1))
    runs = [rollout(env, each, seed=0, max_steps=3).actions for each in (first, second)]
    np.testing.assert_array_equal(*runs)


@pytest.mark.parametrize("method", ["cem", "mppi", "ensemble"])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_no_action_simulates_more_than_the_budget_not_even_the_first(method, noise):
    calls = []

    class Counted(Slider):
        dt = 0.02

        def move(self, action):
            calls.append(None)
            self.x += 0.05 * action[0] + noise * self.np_random.random()

    env = Counted()
    agent, (observation, _) = own(env, horizon=3, budget=250, method=method), env.reset(seed=0)
    for step in range(4):
        calls.clear()
        action = agent.act(observation)
        assert (0 < len(calls) <= 250) if step % 2 == 0 else not calls
        assert action < -0.5
        observation, *_ = env.step(action)


def test_actions_of_any_space_of_numbers_are_planned():
    class Panel(Slider):
        action_space = spaces.Dict(
            dial=spaces.Discrete(20, start=-5),
            lever=users_envs.box(1, 1),
            rest=spaces.Tuple([spaces.MultiBinary(2), spaces.Box(0, 9, (1,), int)]),
        )

        def move(self, action):
            assert self.action_space.contains(action)

        def reward(self, action):
            switches, count = action["rest"]
            misses = [action["dial"] != 7, *(switches != [1, 0]), abs(count[0] - 3)]
            return -float(sum(misses) + (action["lever"][0] - 0.5) ** 2)

    assert played(Panel(), 3, horizon=1, budget=400).rewards[-1] > -0.01


@pytest.mark.parametrize("way", ["open", "pathlib", "numpy", "handle", "csv", "logger", "print"])
def test_planning_writes_nothing(way, tmp_path, capsys):
    path, logger = tmp_path / "log", logging.Logger("env")
    logger.addHandler(handler := logging.FileHandler(path, delay=True))

    class Logged(Slider):
        def move(self, action):
            super().move(action)
            if way == "open":
                os.makedirs(tmp_path / "new", exist_ok=True)
                with open(path, "a") as file:
                    csv.writer(file).writerow([self.x])
            writers = {
                "pathlib": lambda: path.write_text("x"),
                "numpy": lambda: np.savetxt(tmp_path / "array", [self.x]),
                "handle": lambda: self.file.write("x"),
                "csv": lambda: self.rows.writerow([self.x]),
                "logger": lambda: logger.error("x"),
                "print": lambda: print(self.x),
            }
            writers.get(way, list)()

    env = Logged()
    with open(path, "w") as env.file:
        env.rows = csv.writer(env.file)
        assert own(env, **SMALL).act(env.reset()[0]) < -0.8
    handler.close()
    assert (os.listdir(tmp_path), path.read_text(), capsys.readouterr().out) == (["log"], "", "")


@pytest.mark.parametrize("way", ["descriptor", "global"])
def test_a_write_that_cannot_be_left_out_is_refused_before_it_is_made(way, tmp_path):
    class Logged(Slider):
        def move(self, action):
            if way == "global":
                file.write("x")
            os.open(tmp_path / "other", os.O_WRONLY | os.O_CREAT)

    with open(tmp_path / "log", "w") as file, pytest.raises(ValueError, match="acts on the world"):
        own(Logged())
    assert (os.listdir(tmp_path), (tmp_path / "log").read_text()) == (["log"], "")
    assert sys.getprofile() is None


def test_a_terminal_cost_sees_what_the_wrappers_show():
    class Idle(Slider):
        def reward(self, action):
            return 0.0

    env = gym.wrappers.TransformObservation(Idle(), lambda x: -x, None)
    episode = played(env, 3, **SMALL, terminal_cost=lambda observation: observation[0])
    assert (episode.actions > 0.5).all()


@pytest.mark.parametrize("kind", [*EDITS, "Ant-v5"])
def test_a_plan_is_what_the_simulator_goes_on_to_do(kind, tmp_path):
    pytest.importorskip("mujoco")
    is_edited = kind in EDITS
    keywords = {"xml_file": edited_file(kind, tmp_path)} if is_edited else {}
    env = gym.make("InvertedPendulum-v5" if is_edited else kind, **keywords)
    agent = own(env, horizon=2, budget=16, hold=1)
    observation, _ = env.reset(seed=7)
    env.unwrapped.data.mocap_pos[:] = [0.3, 0, 0]
    for _ in range(4):
        observation, *_ = env.step(agent.act(observation))
        assert agent.plan.states[1] == pytest.approx(observation, abs=1e-12)


def test_a_simulator_with_a_reward_for_surviving_alone_is_balanced():
    pytest.importorskip("mujoco")
    env = gym.make("InvertedPendulum-v5", max_episode_steps=40)
    assert rollout(env, "zero", seed=0).terminated
    assert not rollout(env, own(env, horizon=10, budget=200), seed=0).terminated


def test_a_grid_is_crossed():
    env = users_envs.Grid()
    assert played(env, 10, horizon=8, budget=400).terminated


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "spdp"}, 'needs slopes.*"cem"'),
        ({"get_state": id}, "go together"),
        ({"method": CEM(samples=8, noise=[1, 2])}, "noise has 2 entries"),
        ({"terminal_cost": lambda seen: [0, 0]}, r"terminal_cost returned shape \(2,\)"),
        ({"delay": 1}, "Leave out delay="),
        ({"horizon": 50, "budget": 100}, "shorten the horizon"),
    ],
)
def test_what_snapshots_cannot_do_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        own(Iterating(), **options)
