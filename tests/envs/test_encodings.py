"""The adapter's two maps."""

import pickle

import numpy as np
import pytest

from fhdp_envs import ProblemEnv
from fhdp_mpc import Problem, QuadraticCost

# As float32, 0.1 rounds upward and 0.7 downward: both leave these limits.
LOW, HIGH = np.array([-0.1, 0.7, 2]), np.array([0.1, 5, 2])
PROBLEM = Problem(
    dynamics=lambda x, u: x,
    cost=QuadraticCost(),
    state_size=4,
    control_size=3,
    horizon=1,
    angles=[0, 2],
    control_bounds=(LOW, HIGH),
)


def test_angles_become_cosine_and_sine_in_place_and_come_back_wrapped():
    env = ProblemEnv(PROBLEM)
    observation, _ = env.reset(options={"state": [1, 20, 4, -30]})
    assert observation == pytest.approx([np.cos(1), np.sin(1), 20, np.cos(4), np.sin(4), -30])
    assert (env.observation_space.high == 1).tolist() == [True, True, False] * 2
    to_state = pickle.loads(pickle.dumps(env.adapter.to_state))
    for given in (observation, observation.tolist()):
        assert to_state(given) == pytest.approx([1, 20, 4 - 2 * np.pi, -30])


@pytest.mark.parametrize("index", range(6))
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_bad_observation_gives_a_bad_state(index, bad):
    observation = np.ones(6, dtype=np.float32)
    observation[index] = bad
    assert not np.isfinite(ProblemEnv(PROBLEM).adapter.to_state(observation)).all()


@pytest.mark.parametrize("observation", [np.zeros(4), np.zeros((2, 3)), [0.0] * 7, 1.0])
def test_an_observation_of_the_wrong_shape_is_refused(observation):
    with pytest.raises(ValueError, match=r"observation has shape.*\(6,\)"):
        ProblemEnv(PROBLEM).adapter.to_state(observation)


@pytest.mark.parametrize("normalize", [True, False])
def test_actions_lie_in_the_space_and_give_the_control_back(normalize):
    env = ProblemEnv(PROBLEM, normalize_actions=normalize)
    env.reset()
    for control in (LOW, HIGH, LOW - 1, HIGH + 1e300, np.array([0.03, 1.1, 2])):
        action = env.adapter.to_action(control)
        assert action.dtype == np.float32
        assert action in env.action_space
        if not normalize:
            assert np.array_equal(action, np.clip(action.astype(float), LOW, HIGH))
        applied = env.step(action)[4]["control"]
        assert applied == pytest.approx(np.clip(control, LOW, HIGH), rel=1e-6)
        assert np.array_equal(applied, np.clip(applied, LOW, HIGH))
