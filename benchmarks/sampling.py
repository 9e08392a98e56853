"""MPPI and CEM beside SPDP on Pendulum-v1, and our MPPI's step beside pytorch_mppi's."""

import argparse
import importlib.util
import time
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.gymnasium_scores import score
from benchmarks.tables import markdown
from fhdp_mpc import MPPI, MPCAgent

SIZES = ((100, 15), (1000, 15), (1000, 30), (1000, 70))  # samples, horizon
_TURNS, _STEPS_A_TURN = 4, 10


def peer(samples: int, horizon: int) -> Callable[[Any], Any]:
    """pytorch_mppi on the same model and cost, in float32 and with no autograd."""
    import torch
    from pytorch_mppi import MPPI as TorchMPPI

    torch.set_num_threads(1)
    torch.manual_seed(0)

    def swing(x: Any, u: Any) -> Any:
        rate = (x[:, 1] + 0.75 * torch.sin(x[:, 0]) + 0.15 * u[:, 0]).clamp(-8, 8)
        return torch.stack([x[:, 0] + 0.05 * rate, rate], dim=1)

    def cost(x: Any, u: Any) -> Any:
        angle = (x[:, 0] + np.pi) % (2 * np.pi) - np.pi
        return angle**2 + 0.1 * x[:, 1] ** 2 + 0.001 * u[:, 0] ** 2

    limit = torch.tensor(2.0)
    planner = TorchMPPI(
        swing, cost, 2, torch.tensor(4.0), samples, horizon, u_min=-limit, u_max=limit
    )

    def act(observation: Any) -> Any:
        cos, sin, rate = observation
        with torch.inference_mode():
            return planner.command(torch.tensor([np.arctan2(sin, cos), rate])).numpy()

    return act


def step_times(samples: int, horizon: int) -> tuple[float, float]:
    """The median processor time of a step: ours, then the peer's. They play by turns."""
    envs = [gym.make("Pendulum-v1") for _ in range(2)]
    ours = MPCAgent.from_env(envs[0], method=MPPI(samples=samples), horizon=horizon)
    policies = [ours.act, peer(samples, horizon)]
    observations = [env.reset(seed=0)[0] for env in envs]
    seconds: list[list[float]] = [[], []]
    for side in [0, 1] * _TURNS:
        for _ in range(_STEPS_A_TURN):
            start = time.thread_time()
            action = policies[side](observations[side])
            seconds[side].append(time.thread_time() - start)
            observations[side] = envs[side].step(action)[0]
    return float(np.median(seconds[0])), float(np.median(seconds[1]))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=50)
    chosen = parser.parse_args(arguments)
    if chosen.episodes < 1:
        parser.error("--episodes must be at least 1")
    rows = []
    for method in ("spdp", "mppi", "cem", "ensemble"):
        result = score("Pendulum-v1", range(chosen.episodes), method=method)
        figures = (result.returns.mean(), result.returns.min(), 1e3 * np.median(result.seconds))
        rows.append([method, *map(format, figures, (".1f", ".1f", ".3f"))])
    print(markdown(["method", "mean return", "worst", "median step, ms"], rows), end="\n\n")
    if not importlib.util.find_spec("pytorch_mppi"):
        print("For the times beside a peer, run pip install pytorch_mppi.")
        return
    rows = []
    for samples, horizon in SIZES:
        ours, theirs = step_times(samples, horizon)
        figures = (1e3 * ours, 1e3 * theirs, theirs / ours)
        rows.append([f"{samples} × {horizon}", *map(format, figures, (".3f", ".2f", ".0f"))])
    print(markdown(["samples × horizon", "ours, ms", "pytorch_mppi, ms", "ratio"], rows))


if __name__ == "__main__":
    main()
