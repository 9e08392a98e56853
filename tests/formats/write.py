"""Write a folder of samples with whichever release is on the path.

Run `python -m tests.formats.write FOLDER` once for each new format. Never write one again.
"""

import dataclasses
import json
import lzma
import pickle
import sys
from pathlib import Path

import gymnasium
import numpy as np

from fhdp_mpc import CEM, DDP, MPPI, SPDP, UDP, EnsembleDP, MPCAgent, compare, rollout, solve
from tests.formats import samples
from tests.formats.episodes import ENV_ID, STEPS_AFTER, play_env

ACTIONS_KEPT = 5


def agent_sample(episode):
    agent = episode.agent()
    idle = np.zeros((episode.options.get("delay", 0), len(episode.starts), 1))
    *_, states, pending = episode.play(agent, episode.starts, idle, 0, episode.steps)
    agent.set_parameters(**episode.changes)
    saved, states = pickle.dumps(agent, 5), states + episode.push
    facts = {
        "states": states,
        "pending": pending,
        "plan": agent.plan and agent.plan.controls,
        "mass": agent.parameters.get("mass"),
        "state": agent.state,
        "state_covariance": agent.state_covariance,
    }
    actions, cost, *_ = episode.play(agent, states, pending, episode.steps, STEPS_AFTER)
    return saved, facts | {"actions": actions[:ACTIONS_KEPT], "cost": cost}


def env_agent_sample(name):
    """The env is brought back by its seed and the `earlier` actions."""
    env, make_agent = samples.env_and_agent(name)
    agent, steps = make_agent(), samples.ENV_AGENTS[name][1]
    earlier, _, observation = play_env(agent, env, env.reset(seed=0)[0], steps)
    saved, plan, problem = pickle.dumps(agent, 5), agent.plan, agent.problem
    point = plan.states[0], plan.controls[0]
    facts = {"earlier": earlier, "plan": plan.controls, "point": point}
    facts |= {"step": problem.step(*point), "stage_cost": problem.stage_cost(*point)}
    actions, cost, _ = play_env(agent, env, observation, ACTIONS_KEPT)
    return saved, facts | {"actions": actions, "cost": cost}


def env_sample(env):
    env.reset(seed=3)
    samples.drive(env, 4)
    saved = pickle.dumps(env, 5)
    return saved, {"steps": samples.drive(env, 8), "reset": env.reset()[0]}


def problem_sample(problem):
    start = np.zeros(problem.state_size)
    start[:2] = -2, 0.1
    control = np.full(problem.control_size, 0.05)
    return pickle.dumps(problem, 5), {
        "start": start,
        "control": control,
        "step": problem.step(start, control, time=7),
        "stage_cost": problem.stage_cost(start, control, time=7),
        "optimum": solve(problem, start, method="ddp").cost,
    }


def solution_sample():
    solution = solve(samples.PROBLEMS["state_bounds"](), [0, 0])
    facts = dataclasses.asdict(solution) | {"status": solution.status.name}
    names = ("message", "multipliers", "violations")
    return pickle.dumps(solution, 5), facts | {name: getattr(solution, name) for name in names}


def methods_sample():
    own = SPDP(rule="gh3", covariance=[1e-2, 1e-3, 1e-2], terminal_covariance=1e-3)
    methods = [SPDP(), DDP(), UDP(), own, DDP(gauss_newton=True), UDP(spread=0.02)]
    methods += [MPPI(noise=[0.5], temperature=2), CEM(iterations=2), EnsembleDP(damping=3)]
    return pickle.dumps(methods, 5), {}


def broken(observation):
    raise ValueError("no action")


def results_sample(folder):
    """Also writes the rollout's file and the two tables."""
    options = {"observe": [0], "parameters": {"mass": 1.1}, "max_episode_steps": 6}
    env = gymnasium.make(ENV_ID, **options)
    episode = rollout(env, MPCAgent.from_env(env, horizon=5, estimate=["mass"]), seed=1)
    policies = {"zero": "zero", "random": "random", "broken": broken}
    table = compare(ENV_ID, policies, episodes=3, env_kwargs=options)
    episode.save(folder / "rollout.npz")
    table.save(folder / "table.csv")
    failures = [dataclasses.replace(each, traceback="Traceback") for each in table.failures]
    table = dataclasses.replace(table, failures=tuple(failures))  # they hold the machine's paths
    table.save(folder / "table.json")
    facts = {"total_reward": episode.total_reward, "mass": episode.estimates["mass"]}
    return pickle.dumps((episode, table), 5), facts


def main(folder):
    folder.mkdir()
    found = {f"agent_{name}": agent_sample(each) for name, each in samples.EPISODES.items()}
    found |= {f"env_agent_{name}": env_agent_sample(name) for name in samples.ENV_AGENTS}
    found |= {f"env_{name}": env_sample(each()) for name, each in samples.ENVS.items()}
    found |= {f"problem_{name}": problem_sample(each()) for name, each in samples.PROBLEMS.items()}
    found |= {"solution": solution_sample(), "methods": methods_sample()}
    found |= {"results": results_sample(folder)}
    lines = []
    for name, (saved, facts) in found.items():
        (folder / f"{name}.pickle.xz").write_bytes(lzma.compress(saved))
        lines.append(f'"{name}": {json.dumps(facts, default=np.ndarray.tolist)}')
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
