"""Learn a cost and a model from demonstrations: python examples/imitation.py

An expert balances the cart-pole from 50 starts, often at the limit of its force. From its plans
alone, the layer recovers the four weights on the state and the length of the pole. It needs torch.
"""

import time

import torch

from fhdp_mpc import QuadraticCost, models
from fhdp_mpc.learning import MPCLayer

torch.manual_seed(0)
UPRIGHT = torch.tensor(models.cartpole.UPRIGHT, dtype=torch.float64)
TRUTH = torch.tensor([1.0, 10.0, 0.1, 0.3, 0.5], dtype=torch.float64)  # the weights, and the length

# A cost can be told only up to a factor, so the weight on the force is known.
cost = QuadraticCost(goal=UPRIGHT.numpy(), control_weight=0.01, terminal_weight=10.0)
layer = MPCLayer(models.cartpole.task().replace(cost=cost, horizon=20))
starts = UPRIGHT + (2 * torch.rand(50, 4) - 1) * torch.tensor([1.0, 0.12, 0.5, 0.2])


def plans(values):
    return layer(starts, state_weight=values[:4], pole_length=values[4])


started = time.perf_counter()
expert = plans(TRUTH)
guess = torch.ones(5, dtype=torch.float64, requires_grad=True)
optimiser = torch.optim.LBFGS([guess], max_iter=200, line_search_fn="strong_wolfe")


def imitation_loss():
    optimiser.zero_grad()
    ours = plans(guess.abs())
    loss = (ours.controls - expert.controls).square().sum() / 30**2
    loss = loss + (ours.states - expert.states).square().sum()
    loss.backward()
    return loss


optimiser.step(imitation_loss)
learnt = guess.detach().abs()
error = (learnt / TRUTH - 1).abs().max().item()

if __name__ == "__main__":
    print(f"weights {learnt[:4].numpy().round(4)}, pole length {learnt[4]:.4f}")
    print(f"The largest error is {error:.3%}, after {time.perf_counter() - started:.1f} s.")
