"""Human mode, on SDL's dummy display and a clock that only `sleep` moves."""

import copy

import gymnasium as gym
import numpy as np
import pytest

from fhdp_envs.rendering import window
from fhdp_envs.rendering.backend import pygame


class Clock:
    def __init__(self):
        self.now = 0.0

    def perf_counter(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(window, "time", Clock())
    return window.time


@pytest.fixture
def opened(monkeypatch, clock):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    envs = []

    def open_at_rest(name="Pendulum"):
        env = gym.make(f"fhdp_envs:fhdp/{name}-v0", render_mode="human").unwrapped
        env.reset(options={"state": np.zeros(env.problem.state_size)})
        envs.append(env)
        return env

    yield open_at_rest
    for env in envs:
        env.close()


def send(kind, **attributes):
    pygame.event.post(pygame.Event(kind, **attributes))


def rest(env):
    return env.step(np.zeros(env.action_space.shape))


def test_steps_take_real_time_including_the_policys_share(opened, clock):
    env = opened()
    for thinking, expected in ((0, 0.1), (0.06, 0.1), (5, 5), (0, 0.1)):
        start = clock.now
        clock.sleep(thinking)
        rest(env)
        assert clock.now - start == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "key", "index", "sign"),
    [
        ("Pendulum", pygame.K_RIGHT, 1, 1),
        ("CartPole", pygame.K_LEFT, 2, -1),
        ("Quadcopter", pygame.K_UP, 5, 1),
    ],
)
def test_an_arrow_key_pushes_and_the_observation_shows_it(opened, name, key, index, sign):
    env = opened(name)
    send(pygame.KEYDOWN, key=key)
    observation, _, _, _, info = rest(env)
    assert sign * info["state"][index] > 0.3
    assert env.adapter.to_state(observation) == pytest.approx(info["state"], abs=1e-6)


@pytest.mark.parametrize(("x", "sign"), [(0, -1), (700, 1)])
def test_a_click_pushes_towards_the_pointer(opened, x, sign):
    env = opened()
    send(pygame.MOUSEBUTTONDOWN, button=pygame.BUTTON_LEFT, pos=(x, 400))
    assert sign * rest(env)[4]["state"][1] > 1


def test_closing_the_window_truncates_and_it_stays_closed(opened):
    env = opened()
    assert "window_closed" not in rest(env)[4]
    send(pygame.QUIT)
    for _ in range(2):
        _, _, terminated, truncated, info = rest(env)
        assert (terminated, truncated, info["window_closed"]) == (False, True, True)
        env.reset()
        assert pygame.display.get_surface() is None


def test_an_env_with_a_window_can_be_copied(opened):
    env = opened()
    with copy.deepcopy(env) as twin:
        assert twin.step([1])[1] == env.step([1])[1]


def test_close_leaves_the_rest_of_pygame_running(opened):
    first, second = opened(), opened()
    first.close()
    first.close()
    assert pygame.display.get_surface() is not None
    second.close()
    assert pygame.display.get_surface() is None
    assert pygame.font.get_init()


@pytest.mark.parametrize("shut_down", [pygame.quit, pygame.display.quit])
def test_the_window_comes_back_after_other_code_shuts_pygame_down(opened, shut_down):
    env = opened()
    shut_down()
    assert not rest(env)[3]
    send(pygame.KEYDOWN, key=pygame.K_RIGHT)
    assert rest(env)[4]["state"][1] > 1
