"""Learn a model and plan with it by turns: python examples/learn_and_plan.py [pendulum|cartpole]

The agent is told the cost, the limits and which states are angles, and nothing of the physics.
Needs torch.
"""

import sys

import gymnasium as gym
import numpy as np
import torch

from fhdp_mpc import MPCAgent

# Each env, how many real steps to take, and how many of them between two fits.
TASKS = {
    "pendulum": ("Pendulum-v1", 200, 20),
    "cartpole": ("fhdp_envs:fhdp/CartPole-v0", 400, 50),
}
WIDTH = 32


def features(x, u, angles):
    others = [entry for index, entry in enumerate(x) if index not in angles]
    return np.concatenate([np.cos(x[angles]), np.sin(x[angles]), others, u])


class Model:
    """The change of state as a linear map plus a network, fitted to all the steps so far."""

    def __init__(self, angles, state_size, control_size):
        self.angles, self.inputs, self.changes = angles, [], []
        size = state_size + len(angles) + control_size
        self.net = torch.nn.Sequential(
            torch.nn.Linear(size, WIDTH), torch.nn.SiLU(), torch.nn.Linear(WIDTH, state_size)
        ).double()
        self.linear = torch.nn.Linear(size, state_size).double()
        self.parameters = {"net": self.net, "linear": self.linear}
        self.parameters |= {"spread": np.ones(size), "scale": np.ones(state_size)}

    def add(self, state, control, after):
        change = after - state
        change[self.angles] = (change[self.angles] + np.pi) % (2 * np.pi) - np.pi
        self.inputs.append(features(state, control, self.angles))
        self.changes.append(change)

    def fit(self):
        inputs, changes = np.array(self.inputs), np.array(self.changes)
        spread, scale = np.abs(inputs).max(axis=0), np.abs(changes).max(axis=0)
        spread[: 2 * len(self.angles)] = 1
        inputs, changes = torch.tensor(inputs / spread), torch.tensor(changes / scale)
        weights = [*self.net.parameters(), *self.linear.parameters()]
        optimiser = torch.optim.LBFGS(
            weights, max_iter=300, history_size=20, line_search_fn="strong_wolfe"
        )

        def loss():
            optimiser.zero_grad()
            errors = self.linear(inputs) + self.net(inputs) - changes
            misfit = 0.01 * (errors.square() + 1e-4).sqrt().sum()  # an odd step counts for little
            total = misfit + 1e-4 * sum(each.square().sum() for each in self.net.parameters())
            total.backward()
            return total

        optimiser.step(loss)
        self.parameters |= {"spread": spread, "scale": scale}


def learn(task, seed=0):
    """After each fit, yields the count of real steps and the problem with the model so far."""
    env_id, steps, turn = TASKS[task]
    env, rng = gym.make(env_id), np.random.default_rng(seed)
    torch.manual_seed(seed)
    torch.set_num_threads(1)
    given = MPCAgent.from_env(env).problem
    angles, (low, high) = list(given.angles), given.control_bounds
    model = Model(angles, given.state_size, given.control_size)

    def dynamics(x, u, p):
        inputs = features(x, u, angles) / p.spread
        return x + p.scale * (p.linear(inputs) + p.net(inputs))

    problem = given.replace(dynamics=dynamics, parameters=model.parameters)
    agent = MPCAgent(problem, seed=seed)

    observation, _ = env.reset(seed=1000 + seed)
    for step in range(1, steps + 1):
        state = state_of(observation, angles)
        control = rng.uniform(low, high) if step <= turn else agent.act(state)
        control = np.clip(control + 0.1 * high * rng.normal(size=len(high)), low, high)
        action = (control / high * env.action_space.high).astype(np.float32)
        observation, _, terminated, truncated, _ = env.step(action)
        model.add(state, control, state_of(observation, angles))
        if terminated or truncated or step % turn == 0:  # short episodes see more states
            observation, _ = env.reset()
            agent.reset()
        if step % turn == 0:
            model.fit()
            agent.set_parameters(**model.parameters)
            yield step, problem.replace(parameters=model.parameters)


def state_of(observation, angles):
    """Both envs show an angle as its cosine and its sine."""
    entries = [float(entry) for entry in observation]
    for at in angles:
        entries[at : at + 2] = [np.arctan2(entries[at + 1], entries[at])]
    return np.array(entries)


def mean_return(task, problem=None, episodes=20):
    """On seeds that learning never sees. With no problem, that of the env's known model."""
    env, total = gym.make(TASKS[task][0]), 0.0
    agent = MPCAgent.from_env(env, problem=problem)
    for seed in range(episodes):
        observation, is_over = env.reset(seed=seed)[0], False
        agent.reset()
        while not is_over:
            observation, reward, terminated, truncated, _ = env.step(agent.act(observation))
            total, is_over = total + reward, terminated or truncated
    return total / episodes


if __name__ == "__main__":
    task = sys.argv[1] if len(sys.argv) > 1 else "pendulum"
    if task not in TASKS:
        sys.exit(f"The task is {task!r}. Give {' or '.join(TASKS)}.")
    print(f"The known model's return is {mean_return(task):.1f}.")
    for step, problem in learn(task):
        print(f"After {step} real steps: {mean_return(task, problem):.1f}", flush=True)
