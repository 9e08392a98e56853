"""Write a folder of samples with whichever release is on the path.

Run `python -m tests.formats.write FOLDER` once for each new format. Never write one again.
"""

import json
import pickle
import sys
from pathlib import Path

import gymnasium
import numpy as np

from fhdp_mpc import DDP, SPDP, UDP, MPCAgent, solve
from tests.formats.episodes import ENV_ID, EPISODES, PROBLEMS, STEPS_AFTER, THOROUGH, play_env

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
    }
    actions, cost, *_ = episode.play(agent, states, pending, episode.steps, STEPS_AFTER)
    return saved, facts | {"actions": actions[:ACTIONS_KEPT], "cost": cost}


def env_sample():
    """The env is brought back by its seed and `earlier` actions. The swing-up is nearly done."""
    env = gymnasium.make(ENV_ID)
    agent = MPCAgent.from_env(env, **THOROUGH)
    observation, earlier = env.reset(seed=0)[0], []
    while observation[0] > -0.8:
        actions, _, observation = play_env(agent, env, observation, 1)
        earlier.append(actions[0])
    saved = pickle.dumps(agent, 5)
    actions, cost, _ = play_env(agent, env, observation, STEPS_AFTER)
    return saved, {"earlier": earlier, "actions": actions[:ACTIONS_KEPT], "cost": cost}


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
    solution = solve(PROBLEMS["state_bounds"](), [0, 0])
    return pickle.dumps(solution, 5), vars(solution) | {"status": solution.status.name}


def methods_sample():
    own = SPDP(rule="gh3", covariance=[1e-2, 1e-3, 1e-2], terminal_covariance=1e-3)
    methods = [SPDP(), DDP(), UDP(), own, DDP(gauss_newton=True), UDP(spread=0.02)]
    return pickle.dumps(methods, 5), {}


def main(folder):
    samples = {f"agent_{name}": agent_sample(each) for name, each in EPISODES.items()}
    samples |= {"agent_from_env": env_sample()}
    samples |= {f"problem_{name}": problem_sample(each()) for name, each in PROBLEMS.items()}
    samples |= {"solution": solution_sample(), "methods": methods_sample()}
    folder.mkdir()
    lines = []
    for name, (saved, facts) in samples.items():
        (folder / f"{name}.pickle").write_bytes(saved)
        lines.append(f'"{name}": {json.dumps(facts, default=np.ndarray.tolist)}')
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
