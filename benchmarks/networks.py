"""Plan on Pendulum-v1 with a fitted network as the model, and time it against torch.

The yardstick is a bare MPPI rollout: 30 forward passes of the same network on 200 rows, in float32
on one thread. It is timed after each episode, so that a slow spell falls on both alike.
"""

import argparse
import functools
import gc
import itertools
import time
from typing import Any
from unittest import mock

import gymnasium as gym
import numpy as np
import torch

from fhdp_mpc import DDP, MPCAgent, Network, Problem, models
from fhdp_mpc.compiler import cache

HORIZON = 40
SHAPES = {"2x64": [64] * 2, "4x200": [200] * 4}
SPEED, TORQUE, DT = 8.0, 2.0, 0.05


def features(angle: Any, rate: Any, torque: Any) -> Any:
    return np.array([np.cos(angle), np.sin(angle), rate / SPEED, torque / TORQUE]).T


def perceptron(widths: list[int]) -> Any:
    parts = []
    for inputs, outputs in itertools.pairwise([4, *widths, 1]):
        parts += [torch.nn.Linear(inputs, outputs), torch.nn.Tanh()]
    return torch.nn.Sequential(*parts[:-1])


def fitted(widths: list[int], steps: int = 2000) -> Any:
    """A network for the change of rate, from `steps` real steps of random actions."""
    env, random = gym.make("Pendulum-v1"), np.random.default_rng(0)
    inputs, changes = [], []
    for episode in range(steps // 50):
        before, _ = env.reset(seed=1000 + episode)
        for torque in random.uniform(-TORQUE, TORQUE, 50):
            after = env.step(np.array([torque], np.float32))[0]
            if abs(after[2]) < SPEED:
                inputs.append(features(np.arctan2(before[1], before[0]), before[2], torque))
                changes.append([after[2] - before[2]])
            before = after
    torch.manual_seed(0)
    module, data = perceptron(widths), torch.tensor(np.c_[inputs, changes], dtype=torch.float32)
    optimiser = torch.optim.Adam(module.parameters(), 2e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 1500)
    for _ in range(1500):
        batch = data[torch.randint(len(data), (64,))]
        optimiser.zero_grad()
        (module(batch[:, :4]) - batch[:, 4:]).square().mean().backward()
        optimiser.step()
        schedule.step()
    return module


def swing(x: Any, u: Any, p: Any) -> Any:
    change = np.mean([net(features(x[0], x[1], u[0]))[0] for net in p.nets])
    rate = np.clip(x[1] + change, -SPEED, SPEED)
    return [x[0] + DT * rate, rate]


@functools.cache
def known() -> Problem:
    return MPCAgent.from_env(gym.make("Pendulum-v1")).problem


def problem_with(modules: list[Any]) -> Problem:
    nets = [Network.from_torch(module) for module in modules]
    return known().replace(dynamics=swing, horizon=HORIZON, parameters={"nets": nets})


def play(problem: Problem, module: Any, episodes: int, **settings: Any) -> tuple[float, Any, float]:
    """The mean return, each step's seconds, and the least for the yardstick's median."""
    env = gym.make("Pendulum-v1")
    agent = MPCAgent.from_env(env, problem=problem, **settings)
    total, seconds, yardsticks = 0.0, [], []
    for seed in range(episodes):
        observation, _ = env.reset(seed=seed)
        agent.reset()
        for _ in range(200):
            began = time.thread_time()
            action = agent.act(observation)
            seconds.append(time.thread_time() - began)
            observation, reward, *_ = env.step(action)
            total += float(reward)
        yardsticks += [yardstick(module) for _ in range(5)]
    return total / episodes, np.array(seconds), float(np.median(yardsticks))


@torch.inference_mode()
def yardstick(module: Any) -> float:
    rows, began = torch.randn(200, 4), time.thread_time()
    for _ in range(30):
        module(rows)
    return time.thread_time() - began


def compile_seconds(problem: Problem) -> float:
    """Of the default agent. Each problem's code is dropped before the next is timed."""
    times = []
    for _ in range(3):
        gc.collect()
        began = time.thread_time()
        with mock.patch.object(cache, "read", return_value=None):
            MPCAgent(problem.replace())
        times.append(time.thread_time() - began)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.networks", description=__doc__)
    parser.add_argument("--shapes", nargs="*", choices=SHAPES, default=SHAPES, help="default: all")
    parser.add_argument("--episodes", type=int, default=20, help="seeds from 0 (default: 20)")
    arguments = parser.parse_args()
    episodes = max(arguments.episodes, 1)
    torch.set_num_threads(1)

    known()  # loads the solver, while the cache is still read
    unit = compile_seconds(models.quadcopter.benchmark())
    print(f"| network | seconds to compile | times the quadcopter's {unit:.2f} |\n|---|--:|--:|")
    for name, count in [("2x64", 1), ("4x200", 1), ("4x200", 5)]:
        seconds = compile_seconds(problem_with([perceptron(SHAPES[name]) for _ in range(count)]))
        print(f"| {count} of {name} | {seconds:.2f} | {seconds / unit:.2f} |")

    print("\n| model | method | return | mean ms | median ms | torch's ms | mean / torch's |")
    print("|---|---|--:|--:|--:|--:|--:|")
    score, seconds, _ = play(known(), torch.nn.Identity(), episodes)
    print(f"| known | default | {score:.1f} | {1e3 * seconds.mean():.2f} | | | |")
    for name in arguments.shapes:
        module = fitted(SHAPES[name])
        for label, settings in [("default", {}), ("iLQR", {"method": DDP(gauss_newton=True)})]:
            score, seconds, peer = play(problem_with([module]), module, episodes, **settings)
            times = (f"{1e3 * each:.2f}" for each in (seconds.mean(), np.median(seconds), peer))
            cells = name, label, f"{score:.1f}", *times, f"{seconds.mean() / peer:.2f}"
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
