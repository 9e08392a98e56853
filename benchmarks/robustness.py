"""How often the default agent ends at the goal after wide starts, noise, pushes and model errors.

An episode has 200 steps, process noise of 0.01 and two pushes within its first 100 steps.
"""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np

from benchmarks.closed_loop import Array
from fhdp_mpc import MPCAgent, models

STEPS = 200
PROCESS_NOISE = 0.01
MODEL_ERROR = 0.2
METHODS = ("spdp", "ddp", "udp")


@dataclass(frozen=True)
class Task:
    """Starts and pushes are uniform within ± these; `uncertain` names what may be off."""

    env_id: str
    start: Sequence[float]
    push: Sequence[float]
    uncertain: tuple[str, ...]


TASKS = {
    "pendulum": Task("fhdp/Pendulum-v0", (np.pi, 1), (0, 3), ("mass", "length")),
    "cartpole": Task(
        "fhdp/CartPole-v0", (1, np.pi, 1, 1), (0, 0, 1, 3), ("pole_mass", "pole_length")
    ),
    "quadcopter": Task(
        "fhdp/Quadcopter-v0",
        (2, 2, 2, 1, 1, 1, 0.4, 0.4, np.pi, 0.1, 0.1, 0.1),
        (0, 0, 0, 2, 2, 2, 0, 0, 0, 3, 3, 3),
        ("mass",),
    ),
}


@dataclass(frozen=True)
class Scenario:
    wrong_model: bool = False
    estimate: bool = False
    observation_noise: float = 0.0


SCENARIOS = {
    "exact": Scenario(),
    "wrong": Scenario(wrong_model=True),
    "estimated": Scenario(wrong_model=True, estimate=True),
    "noisy": Scenario(wrong_model=True, estimate=True, observation_noise=0.01),
}


@dataclass(frozen=True)
class Outcome:
    """`parameter_error` is the largest relative error of the agent's parameters at the end."""

    success: bool
    actions_valid: bool
    parameter_error: float
    blames_model: bool  # at some step, the agent said that the plant does not follow it


def make_env(system: str, **keywords: Any) -> gymnasium.Env[Any, Any]:
    return gymnasium.make(f"fhdp_envs:{TASKS[system].env_id}", max_episode_steps=STEPS, **keywords)


def make_agent(system: str, scenario: Scenario, **options: Any) -> MPCAgent:
    estimate = TASKS[system].uncertain if scenario.estimate else None
    return MPCAgent.from_env(make_env(system), estimate=estimate, **options)


def play(system: str, scenario: Scenario, agent: MPCAgent, seed: int) -> Outcome:
    task, rng = TASKS[system], np.random.default_rng([seed, 1])
    nominal = getattr(models, system).task().parameters
    factors = 1 + scenario.wrong_model * rng.uniform(-MODEL_ERROR, MODEL_ERROR, len(task.uncertain))
    plant = {name: nominal[name] * each for name, each in zip(task.uncertain, factors, strict=True)}
    env = make_env(
        system,
        parameters=plant,
        process_noise=PROCESS_NOISE,
        observation_noise=scenario.observation_noise,
    )

    def draw(limits: Sequence[float]) -> Array:
        return np.multiply(limits, rng.uniform(-1, 1, len(limits)))

    pushes = {int(step): draw(task.push) for step in rng.choice(100, 2, replace=False)}
    observation, info = env.reset(seed=seed, options={"state": draw(task.start)})
    agent.reset()
    valid, blames_model = True, False
    for step in range(STEPS):
        action = agent.act(observation)
        valid &= env.action_space.contains(action)
        blames_model |= bool(agent._horizons[0].solver.memory.monitor.is_mismatched)
        if step in pushes:
            env.get_wrapper_attr("push")(pushes[step])
        observation, _, terminated, _, info = env.step(action)
        if terminated:
            break
    error = max(abs(agent.parameters[name] / value - 1) for name, value in plant.items())
    return Outcome(info["is_success"], valid, error, blames_model)


def hover_offset(mass_factor: float, **options: Any) -> float:
    """How far from its goal the quadcopter ends, in metres, with a wrong mass and no noise."""
    task = models.quadcopter.task()
    env = make_env("quadcopter", parameters={"mass": mass_factor * task.parameters["mass"]})
    agent = MPCAgent.from_env(env, **options)
    observation, info = env.reset(seed=0)
    for _ in range(STEPS):
        observation, *_, info = env.step(agent.act(observation))
    return float(np.linalg.norm(info["state"][:3] - task.parameters["goal"][:3]))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.robustness", description=__doc__)
    parser.add_argument("--systems", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=list(SCENARIOS))
    parser.add_argument("--episodes", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0, help="of the first episode")
    arguments = parser.parse_args()
    seeds = range(arguments.seed, arguments.seed + arguments.episodes)

    for system in arguments.systems:
        for name in arguments.scenarios:
            for method in arguments.methods:
                agent = make_agent(system, SCENARIOS[name], method=method)
                outcomes = {seed: play(system, SCENARIOS[name], agent, seed) for seed in seeds}
                failed = [seed for seed, each in outcomes.items() if not each.success]
                invalid = sum(not each.actions_valid for each in outcomes.values())
                error = np.median([each.parameter_error for each in outcomes.values()])
                print(
                    f"{system:10} {name:9} {method:4}"
                    f" at the goal {1 - len(failed) / len(seeds):6.1%}"
                    f"  with a bad action {invalid}  median parameter error {error:5.1%}"
                    f"  blames the model {sum(each.blames_model for each in outcomes.values())}"
                    f"  first failures {failed[:6]}",
                    flush=True,
                )
    if "quadcopter" in arguments.systems and "estimated" in arguments.scenarios:
        for method in arguments.methods:
            for factor in (1 - MODEL_ERROR, 1 + MODEL_ERROR):
                learnt = hover_offset(factor, method=method, estimate=["mass"])
                print(
                    f"quadcopter, {method}, mass × {factor}: ends {1e3 * learnt:.2f} mm from its "
                    f"goal, and {1e3 * hover_offset(factor, method=method):.0f} mm with no estimate"
                )


if __name__ == "__main__":
    main()
