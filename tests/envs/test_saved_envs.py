import pickle
from pathlib import Path

import numpy as np
import pytest


def test_format_1_still_loads():
    """The sample holds a noisy pendulum five steps in, and its next observation under action 0."""
    env, expected = pickle.loads(Path(__file__).with_name("format_1.pickle").read_bytes())
    assert env.step(np.zeros(1))[0] == pytest.approx(expected, abs=1e-6)
    assert env.render().shape == (360, 480, 3)
