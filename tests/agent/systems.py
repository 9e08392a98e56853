"""Small problems and loops that the agent's tests share."""

import numpy as np

from fhdp_mpc import Problem, QuadraticCost

METHODS = ["spdp", "ddp", "udp"]


def integrator(**changes):
    """x' = x + u with J = ½u² + ½x₁², so that u = −x/2."""
    arguments = {
        "dynamics": lambda x, u: x + u,
        "cost": QuadraticCost(state_weight=0, control_weight=1, terminal_weight=1),
        "state_size": 1,
        "control_size": 1,
        "horizon": 1,
    }
    return Problem(**arguments | changes)


def drive(agent, plant, steps, state=None):
    """The states of a closed loop, the first included."""
    states = [np.zeros(plant.state_size) if state is None else np.array(state, float)]
    for _ in range(steps):
        states.append(plant.step(states[-1], agent.act(states[-1])))
    return np.array(states)
