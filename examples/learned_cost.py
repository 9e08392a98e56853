"""A network that sets the cost: python examples/learned_cost.py

Ten steps are too few to see that Pendulum-v1 must swing back before it can swing up. So a network
looks at the state and chooses where the short plan should end. It is trained through the layer,
until the short plans start as those of the full agent do. It needs torch.
"""

import time

import gymnasium as gym
import numpy as np
import torch

from fhdp_mpc import MPCAgent, QuadraticCost
from fhdp_mpc.learning import MPCLayer

HORIZON, UPDATES, ROWS = 10, 800, 128
torch.manual_seed(0)
env = gym.make("Pendulum-v1")
expert = MPCAgent.from_env(env)
cost = QuadraticCost(state_weight=0, control_weight=0.05, terminal_weight=[10, 1])
short = expert.problem.replace(horizon=HORIZON, cost=cost, angles=())
network = torch.nn.Sequential(
    *(torch.nn.Linear(3, 64), torch.nn.ReLU(), torch.nn.Linear(64, 64), torch.nn.ReLU()),
    torch.nn.Linear(64, 2),
).double()


def goals(states):
    """A mirrored state gets the mirrored goal, so the pendulum at rest upright is left there."""

    def offsets(x):
        return network(torch.stack([x[:, 0].cos(), x[:, 0].sin(), x[:, 1] / 4], dim=1))

    return states + (offsets(states) - offsets(-states)) * torch.tensor([1.0, 3.0])


def state_of(observation):
    return np.array([[np.arctan2(observation[1], observation[0]), observation[2]]], float)


def play(policy, seed, steps=200):
    """The episode's return."""
    (observation, _), total = env.reset(seed=seed), 0.0
    expert.reset()
    for _ in range(steps):
        observation, reward, *_ = env.step(policy(observation))
        total += reward
    return total


def demonstrate(observation):
    action = expert.act(observation)
    paths.append(expert.plan.states[: HORIZON + 1])
    return action + noise.normal(0, 0.5, 1)  # so that the network also sees how to recover


def by_network(observation):
    state = torch.tensor(state_of(observation))
    with torch.no_grad():
        return layer(state, goal=goals(state)).controls[0, 0].numpy()


started, paths, noise = time.perf_counter(), [], np.random.default_rng(0)
for episode in range(300):
    play(demonstrate, 1000 + episode, steps=40)
paths = torch.tensor(np.array(paths))

# The torque is mostly at its limit, where only smoothing leaves a gradient.
layer = MPCLayer(short, smoothing=0.01, warm_start=False)
optimiser = torch.optim.Adam(network.parameters(), 1e-2)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, UPDATES)
for _ in range(UPDATES):
    wanted = paths[torch.randint(len(paths), (ROWS,))]
    plans = layer(wanted[:, 0], goal=goals(wanted[:, 0]))
    optimiser.zero_grad()
    (plans.states - wanted).abs().mean().backward()
    optimiser.step()
    schedule.step()
seconds = time.perf_counter() - started

layer = MPCLayer(short)
unaided = MPCAgent.from_env(env, horizon=HORIZON)
policies = {
    "full agent": expert.act,
    "10 steps": unaided.act,
    "10 steps and the network": by_network,
}
returns = {
    name: np.mean([play(each, seed) for seed in range(100, 150)]) for name, each in policies.items()
}

if __name__ == "__main__":
    print(f"Trained in {seconds:.0f} s. Mean returns of 50 episodes:")
    for name, value in returns.items():
        print(f"{name:>26} {value:8.1f}")
