import pickle
from pathlib import Path

import numpy as np
import pytest

from fhdp_envs.tasks import PendulumEnv


def test_format_1_still_loads():
    """The sample holds a noisy pendulum five steps in, and its next observation under action 0."""
    env, expected = pickle.loads(Path(__file__).with_name("format_1.pickle").read_bytes())
    assert env.step(np.zeros(1))[0] == pytest.approx(expected, abs=1e-6)
    assert env.render().shape == (360, 480, 3)


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match=r"format 2.*Upgrade"):
        PendulumEnv().__setstate__((2, {}))
