"""What is sampled from format 2 on, beside `episodes.py`: more agents, and the envs."""

import gymnasium as gym
import numpy as np

from fhdp_envs import ProblemEnv, SafetyFilter
from fhdp_mpc import (
    CEM,
    MPPI,
    Adapter,
    EnsembleDP,
    MPCAgent,
    Network,
    Observer,
    Preview,
    QuadraticCost,
    Schedule,
    Soft,
    SteadyState,
    implicit,
    rk4,
)
from tests.formats import episodes, systems
from tests.formats.episodes import THOROUGH, Episode, cart, heavy_cart


def smooth_cart():
    return cart(rate_weight=0.5, rate_bounds=(-0.4, 0.4))


def soft_cart():
    limit = Schedule(np.column_stack([np.full(30, np.inf), np.linspace(1.5, 0.6, 30)]))
    return cart(
        dynamics=implicit(systems.cart, dt=0.1),
        state_bounds=Soft((None, limit), linear=2.0, quadratic=5.0),
    )


def steady_cart():
    return cart(cost=QuadraticCost(goal=SteadyState(outputs=[0], setpoint=2.0), control_weight=0.1))


def learned_cart():
    layers = [([[0.0, 1.0], [0.5, -0.5]], [0.0, 0.1]), ([[-0.3, 0.1]], [0.0])]
    return cart(dynamics=rk4(systems.learned, dt=0.1), parameters={"net": Network(layers)})


def cart_of_lambdas():
    drag = 0.3
    return cart(dynamics=rk4(lambda x, u, p: [x[1], u[0] / p.mass - drag * np.sin(x[1])], dt=0.1))


def quickest_cart():
    return cart(duration=(0.5, 8), terminal_equalities=systems.parked)


def sampled(method):
    return Episode(
        cart,
        {"method": method, "max_iterations": 4, "tolerance": 1e-3},
        action_tolerance=8,  # any, since another solver may draw other samples
        cost_tolerance=0.05,
    )


SENSORS = Observer(measurement=systems.position, measurement_noise=0.01, process_noise=0.01)
EPISODES = episodes.EPISODES | {
    "mppi": sampled(MPPI(samples=256)),
    "cem": sampled(CEM(samples=64)),
    "ensemble": sampled(EnsembleDP()),
    "observer": Episode(cart, {"observer": SENSORS}, steps=10, seen=1),
    "observer_estimating": Episode(
        cart,
        {"observer": SENSORS, "estimate": ["mass"], "delay": 1},
        plant=heavy_cart,
        steps=14,
        seen=1,
    ),
    "moves": Episode(smooth_cart, steps=4),
    "soft_scheduled": Episode(soft_cart, {"method": "ddp"}, steps=8),
    "previews": Episode(
        cart,
        changes={
            "goal": Preview(np.column_stack([np.linspace(1, -1, 12), np.zeros(12)])),
            "control_weight": Preview([0.5, 0.3, 0.2]),
            "control_bounds": (-1, 1),
        },
    ),
    "steady_state": Episode(
        steady_cart, {"estimate": ["mass"]}, plant=heavy_cart, changes={"setpoint": 1.0}
    ),
    "network": Episode(learned_cart, {"method": "ddp"}),
    "held": Episode(cart, {"hold": 3}, steps=4),
    "lambdas": Episode(cart_of_lambdas),
}
PROBLEMS = episodes.PROBLEMS | {
    "moves": smooth_cart,
    "soft_scheduled": soft_cart,
    "steady_state": steady_cart,
    "network": learned_cart,
    "lambdas": cart_of_lambdas,
    "duration": quickest_cart,
}


def rescaled_pendulum():
    env = gym.wrappers.RescaleAction(gym.make("Pendulum-v1"), np.float32(0), np.float32(1))
    return gym.wrappers.RescaleObservation(env, np.float32(-3), np.float32(3))


def cart_env(**options):
    return ProblemEnv(cart(), initial_state=systems.start, **options)


def filtered_cart():
    return SafetyFilter(cart_env(), problem=episodes.slow_cart())


# For each, an id or what makes the env; the steps before the agent is saved; and its options.
ENV_AGENTS = {
    "fhdp_pendulum": (episodes.ENV_ID, 45, THOROUGH),
    "partial": (lambda: cart_env(observe=[0], observation_noise=0.01, delay=1), 8, THOROUGH),
    "own_adapter": (
        lambda: cart_env(normalize_actions=False),
        5,
        THOROUGH | {"adapter": Adapter(cart())},
    ),
    "Pendulum": ("Pendulum-v1", 40, THOROUGH),
    "rescaled": (rescaled_pendulum, 40, THOROUGH),
    "CartPole": ("CartPole-v1", 5, {}),
    "MountainCar": ("MountainCar-v0", 5, {"horizon": 40}),
    "MountainCarContinuous": ("MountainCarContinuous-v0", 20, THOROUGH),
    "Acrobot": ("Acrobot-v1", 5, {"horizon": 20}),
    "InvertedPendulum": ("InvertedPendulum-v5", 5, {}),
    "InvertedDoublePendulum": ("InvertedDoublePendulum-v5", 5, {}),
    "Reacher": ("Reacher-v5", 5, {}),
    **{
        name: (f"{name}-v5", 1, {"horizon": 3, "max_iterations": 1, "first_iterations": 2})
        for name in ("HalfCheetah", "Hopper", "Swimmer", "Ant", "Pusher")
    },
}
ENVS = {
    "pendulum": lambda: gym.make(episodes.ENV_ID, render_mode="rgb_array", process_noise=0.01),
    "cartpole": lambda: gym.make("fhdp/CartPole-v0", parameters={"pole_mass": 1.2}, delay=2),
    "quadcopter": lambda: gym.make("fhdp/Quadcopter-v0", observation_noise=0.01),
    "partial": lambda: cart_env(observe=[0], observation_noise=0.01, normalize_actions=False),
    "lambdas": lambda: cart_env(terminate=lambda x: x[0] > 0.2, termination_cost=7.0),
    "subclass": lambda: systems.CountingEnv(cart(), success=systems.is_moving),
    "filtered": filtered_cart,
}


def env_and_agent(name):
    source, _, options = ENV_AGENTS[name]
    env = gym.make(source) if isinstance(source, str) else source()
    return env, lambda: MPCAgent.from_env(env, **options)


def drive(env, steps):
    """Each step's observation, reward, end and success, under a steady push."""
    rows = []
    for _ in range(steps):
        observation, reward, terminated, _, info = env.step(np.full(env.action_space.shape, 0.6))
        rows.append([*observation, reward, terminated, info.get("is_success", -1)])
    return np.array(rows, float)
