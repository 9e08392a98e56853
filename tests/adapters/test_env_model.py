"""`from_env(env, model="env")`."""

import copy
import cProfile
import pickle
import random

import gymnasium as gym
import numpy as np
import pytest

from fhdp_mpc import MPCAgent, Status, rollout
from fhdp_mpc.adapters.env_model.traced import TracedModel
from fhdp_mpc.problem.errors import BlackBoxWarning
from tests.adapters import users_envs
from tests.adapters.users_envs import box

CHEAP = {"horizon": 3, "restarts": 0, "max_iterations": 1, "first_iterations": 1}


def own(env, **options):
    return MPCAgent.from_env(env, model="env", **options)


def mean_return(env, agent, episodes):
    return np.mean([rollout(env, agent, seed=seed).total_reward for seed in range(episodes)])


class Line(gym.Env):
    action_space, observation_space = box(1, 1), box(1)

    def __init__(self):
        self.goal, self.sign = 1.0, 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = 0.0
        return np.float32([self.x]), {}

    def moved(self, action):
        return self.x + self.sign * action[0]

    def step(self, action):
        self.x = self.moved(action)
        return np.float32([self.x]), -((self.x - self.goal) ** 2), False, False, {}


def test_pendulum_scores_as_with_its_adapter():
    env = gym.make("Pendulum-v1")
    assert mean_return(env, own(env), 6) > mean_return(env, MPCAgent.from_env(env), 6) - 6


def test_cartpole_is_balanced_for_a_reward_that_has_no_slope():
    env = gym.make("CartPole-v1")
    agent = own(env)
    for seed, steps in ((0, 100), (1, 500), (2, 100)):  # a start is caught or lost within 100
        assert rollout(env, agent, seed=seed, max_steps=steps).total_reward == steps


@pytest.mark.parametrize("name", ["PointMass", "Thermostat", "Rover", "BallOnBeam"])
def test_an_env_in_plain_numpy_is_compiled_and_solved(name):
    env = getattr(users_envs, name)()
    agent = own(env)  # a BlackBoxWarning would be an error
    for seed in (10, 11, 12):
        rollout(env, agent, seed=seed)
        assert env.solved


def test_an_env_that_cannot_be_traced_is_solved_on_copies():
    env = users_envs.Tank()
    with pytest.warns(BlackBoxWarning, match=r"users_envs.py:\d+: it uses .*solve_ivp"):
        agent = own(env, horizon=3, budget=150)
    rollout(env, agent, seed=10)
    assert env.solved


def snapshot(env):
    held = {name: each for name, each in vars(env).items() if not callable(each)}
    held.pop("mujoco_renderer", None)
    return pickle.dumps((held, np.random.get_state(), random.getstate()))  # noqa: NPY002


@pytest.mark.filterwarnings("ignore:.*black box")
@pytest.mark.parametrize("name", ["PointMass", "BallOnBeam", "Rover", "Tank", "Reacher-v5"])
def test_the_live_env_and_its_generator_are_unchanged(name):
    if name.endswith("v5"):
        pytest.importorskip("mujoco")
    env = getattr(users_envs, name, lambda: gym.make(name).unwrapped)()
    env.reset(seed=3)
    observation, *_ = env.step(env.action_space.low / 2)
    before = snapshot(env)
    own(env, **CHEAP).act(observation)
    assert snapshot(env) == before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"model": "copy"}, 'Give "env"'),
        ({"model": "env", "budget": 50}, "shorten the horizon"),
        ({"budget": 10**5, "restarts": 3}, "A budget sets restarts"),
        ({"model": "env", "horizon": 0}, "horizon"),
    ],
)
def test_settings_that_cannot_be_met_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        MPCAgent.from_env(gym.make("Pendulum-v1"), **options)


def test_a_setting_that_changes_is_followed():
    env = Line()
    agent = own(env, horizon=5)
    observation, _ = env.reset()
    env.goal = -0.25
    assert agent.act(observation) == pytest.approx([-0.25], abs=1e-3)
    assert agent.parameters["goal"] == -0.25
    env.sign = -1
    assert agent.act(observation) == pytest.approx([0.25], abs=1e-3)  # compiled anew
    env.sign = 2
    with pytest.warns(BlackBoxWarning, match="has changed"):
        assert agent.act(observation) == pytest.approx([-0.125], abs=0.04)


class Fickle(Line):
    """Its goal is 1, less a quarter for each thing that has been changed."""

    def __init__(self):
        self.sign, self.rule, self.part = 1, lambda: 0, Line()
        self.rocks, self.flags, self.options = [], set(), {"mode": "easy"}

    def moved(self, action):
        changes = self.rule() + (not hasattr(self.part, "moved")) + getattr(self, "extra", 0)
        changes += len(self.rocks) + len(self.flags) + (self.options["mode"] != "easy")
        self.goal = 1 - changes / 4
        return super().moved(action)


@pytest.mark.parametrize(
    "change",
    [
        lambda env: vars(env).update(rule=lambda: 1),
        lambda env: vars(env).update(part=Fickle.action_space),
        lambda env: vars(env).update(extra=1),
        lambda env: env.rocks.append("granite"),
        lambda env: env.flags.add("wet"),
        lambda env: env.options.update(mode="hard"),
    ],
)
def test_any_change_of_an_attribute_within_an_episode_is_followed(change):
    env = Fickle()
    agent, (observation, _) = own(env, horizon=1), env.reset()
    assert agent.act(observation) == pytest.approx([1], abs=1e-3)
    change(env)
    assert agent.act(observation) == pytest.approx([0.75], abs=1e-3)


def test_a_log_that_grows_outside_the_step_is_traced_past_once(monkeypatch):
    env, traces, alike = Line(), [], TracedModel._traces_alike
    env.trail = []
    agent, (observation, _) = own(env, horizon=1), env.reset()
    monkeypatch.setattr(TracedModel, "_traces_alike", lambda it: traces.append(it) or alike(it))
    for _ in range(5):
        agent.act(observation)
        env.trail.append(env.x)
    assert len(traces) == 2


def test_what_the_user_sets_outlasts_code_that_does_not_read_it():
    class Moody(Line):
        def step(self, action):
            self.x = self.moved(action)
            return np.float32([self.x]), -((self.x - (self.is_keen and self.goal)) ** 2), 0, 0, {}

    env = Moody()
    env.is_keen = True
    agent = own(env, horizon=1)
    agent.set_parameters(goal=0.5)
    for env.is_keen, expected in ((False, 0), (True, 0.5)):
        agent.reset()
        assert agent.act(env.reset()[0]) == pytest.approx([expected], abs=1e-3)


def test_a_state_that_starts_at_infinity_is_planned_on_copies():
    class Best(Line):
        def reset(self, **keywords):
            self.goal = np.inf
            return super().reset(**keywords)

        def moved(self, action):
            self.goal = min(self.goal, self.x + 0.5)
            return super().moved(action)

    env = Best()
    with pytest.warns(BlackBoxWarning, match="not finite"):
        agent = own(env, horizon=1, budget=200)
    assert agent.act(env.reset()[0]) == pytest.approx([0.5], abs=0.05)


class Tracking(Line):
    """Its table of references ends with its episode."""

    def __init__(self):
        self.sign, self.references = 1, np.sin(np.arange(29) / 3)

    def reset(self, **keywords):
        self.count = 0
        return super().reset(**keywords)

    def moved(self, action):
        self.count += 1
        self.goal = self.references[self.count]
        return super().moved(action)


@pytest.mark.parametrize(
    ("options", "slack"), [({}, 1e-3), ({"terminal_cost": lambda _: 0, "budget": 150}, 0.3)]
)
def test_a_table_of_references_is_followed_to_its_end(options, slack):
    env = gym.wrappers.TimeLimit(Tracking(), 28)
    episode = rollout(env, own(env, horizon=3, **options), seed=0)
    assert episode.observations[:, 0] == pytest.approx(env.unwrapped.references, abs=slack)


def test_a_state_in_which_the_step_raises_is_no_way_out():
    class Fragile(Line):
        def moved(self, action):
            assert self.x > -50
            return super().moved(action)

    env = Fragile()
    agent = own(env, horizon=3)
    assert agent.act(env.reset()[0]) == pytest.approx([1], abs=1e-3)
    assert np.isnan(agent.problem.stage_cost([-60], [0]))


def test_a_step_with_no_limit_is_compiled_even_under_a_profiler():
    class Open(Line):
        limit = np.inf

        def moved(self, action):
            return min(super().moved(action), self.limit)

    env = Open()
    with cProfile.Profile():
        agent = own(env, horizon=1)
    assert agent.act(env.reset()[0]) == pytest.approx([1], abs=1e-3)


def test_a_change_that_no_trial_meets_is_in_the_model():
    class Later(Line):
        def moved(self, action):
            if self.x > 500:
                self.goal = -self.goal
            return super().moved(action)

    problem = own(Later()).problem
    assert sorted(problem.step([1.0, 600.0], [0.0])) == [-1, 600]


def test_wrappers_that_act_are_part_of_the_model():
    flipped = gym.wrappers.TransformAction(Line(), lambda action: -0.5 * action, box(1, 4))
    env = gym.wrappers.NormalizeObservation(gym.wrappers.RecordEpisodeStatistics(flipped))
    observation, _ = env.reset()
    assert own(env, horizon=5).act(observation) == pytest.approx([-2], abs=1e-2)


@pytest.mark.parametrize("options", [{}, {"terminal_cost": np.sum}])
def test_the_agent_is_for_its_own_env_alone(options):
    env = Line()
    agent = own(env, **CHEAP, **options)
    env.reset()
    with pytest.raises(ValueError, match="has not moved"):
        for position in range(3):
            agent.act(np.float32([position]))
    with pytest.raises(ValueError, match="one observation at a time"):
        agent.predict(np.zeros((2, 1)))
    for duplicate in (pickle.dumps, copy.deepcopy):
        with pytest.raises(TypeError, match="from_env again"):
            duplicate(agent)


@pytest.mark.parametrize("where", ["class", "global"])
def test_a_goal_that_is_no_attribute_at_first_is_followed(where, monkeypatch):
    class Aimed(Line):
        target = 0.0

        def moved(self, action):
            self.goal = self.target + users_envs.OFFSET
            return super().moved(action)

    env = Aimed()
    agent = own(env, horizon=5)
    observation, _ = env.reset()
    assert agent.act(observation) == pytest.approx([0], abs=1e-3)
    monkeypatch.setattr(*((env, "target") if where == "class" else (users_envs, "OFFSET")), 0.5)
    assert agent.act(observation) == pytest.approx([0.5], abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"terminal_cost": lambda _: 0, "budget": 300}])
def test_what_the_user_sets_outlasts_the_envs_own_values(options):
    class Randomised(Line):
        def reset(self, **keywords):
            result = super().reset(**keywords)
            self.goal, self.price = self.np_random.uniform(-1, 0), self.np_random.uniform()
            return result

        def moved(self, action):
            return self.x + action[0] + 1e-9 * self.price

    env = Randomised()
    agent = own(env, horizon=1, **options)
    agent.set_parameters(goal=0.5)
    for seed in range(2):
        agent.reset()
        assert agent.act(env.reset(seed=seed)[0]) == pytest.approx([0.5], abs=0.02)
        assert (agent.parameters["goal"], agent.parameters["price"]) == (0.5, env.price)


def test_a_compiled_step_is_held_for_as_long_as_its_time_step_asks():
    env = Line()
    env.dt = 0.005
    agent = own(env, horizon=3)
    assert "hold=4" in repr(agent)
    assert agent.problem.step([0.0], [0.1]) == pytest.approx([0.4])
    assert agent.problem.stage_cost([0.0], [0.1]) == pytest.approx(0.81 + 0.64 + 0.49 + 0.36)


def test_noise_that_picks_a_branch_is_not_put_at_its_mean():
    class Gusty(Line):
        def moved(self, action):
            return self.x + action[0] - 5.0 * (self.np_random.normal() > 0.1)

    with pytest.warns(BlackBoxWarning, match="does not average out"):
        own(Gusty())


@pytest.mark.parametrize("method", ["spdp", "ddp"])
def test_a_compiled_plan_under_a_flat_reward_is_not_converged(method):
    class Far(Line):
        def step(self, action):
            self.x = self.moved(action)
            return np.float32([self.x]), -1.0 + 0.0 * self.x, self.x == 1e6, False, {}

    env = Far()
    agent = own(env, method=method, horizon=5)
    agent.act(env.reset()[0])
    assert agent.plan.status is Status.STALLED and "flat within the horizon" in agent.plan.message
