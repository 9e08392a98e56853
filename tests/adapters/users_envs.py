"""Envs in the styles that people write them in. Each says whether its episode was solved."""

import math
from collections import deque
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy.integrate import solve_ivp

OFFSET = 0.0


def box(size, limit=np.inf):
    return spaces.Box(-limit, limit, (size,), np.float32)


class PointMass(gym.Env):
    """float32 arrays changed in place, a goal drawn at each reset, noise, and a last bonus."""

    def __init__(self, drag=0.1):
        self.action_space, self.observation_space = box(2, 1), box(6)
        self.drag, self.dt = drag, 0.1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position, self.velocity = np.zeros(2, np.float32), np.zeros(2, np.float32)
        self.goal = self.np_random.uniform(1, 3, 2) * self.np_random.choice([-1, 1], 2)
        self.steps, self.trail = 0, []
        return self._observe(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        push = np.clip(action, self.action_space.low, self.action_space.high)
        self.velocity += self.dt * (push - self.drag * self.velocity)
        self.velocity += self.np_random.normal(0, 0.005, size=2).astype(np.float32)
        self.position += self.dt * self.velocity
        self.steps += 1
        self.trail.append(self.position.copy())
        distance = np.linalg.norm(self.position - self.goal)
        self.solved = bool(distance < 0.1)
        reward = -distance - 0.01 * np.sum(push**2) + (10 if self.solved else 0)
        return self._observe(), float(reward), self.solved, self.steps >= 60, {"gap": distance}

    def _observe(self):
        return np.concatenate([self.position, self.velocity, self.goal]).astype(np.float32)


class Thermostat(gym.Env):
    """Python floats and `math`, discrete actions, a dictionary to observe, and a time of day."""

    action_space = spaces.Discrete(3)  # off, heat, cool
    observation_space = spaces.Dict(room=box(1), hour=box(1))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.room, self.hour, self.wanted = self.np_random.uniform(10, 30), 0, 21.0
        return self._observe(), {}

    def step(self, action):
        power = {0: 0.0, 1: 1.5, 2: -1.5}[int(action)]
        outside = 18 + 12 * math.sin(self.hour / 10)
        self.room += 0.05 * (outside - self.room) + 0.6 * power
        self.hour += 1
        self.solved = abs(self.room - self.wanted) < 1
        reward = -((self.room - self.wanted) ** 2) - 0.05 * abs(power)
        return self._observe(), reward, False, self.hour == 60, {}

    def _observe(self):
        return {"room": np.float32([self.room]), "hour": np.float32([self.hour])}


@dataclass(slots=True)
class Pose:
    x: float
    y: float
    heading: float


class Vehicle:
    def __init__(self, pose):
        self.pose, self.orders = pose, deque([np.zeros(2)], maxlen=1)

    def drive(self, order, dt):
        speed, turn = self.orders[0]
        self.orders.append(np.array(order))
        self.pose.x += dt * speed * np.cos(self.pose.heading)
        self.pose.y += dt * speed * np.sin(self.pose.heading)
        self.pose.heading += dt * turn


class Rover(gym.Env):
    """Objects within objects, a queue of orders, a crash that costs, and a loop over a setting."""

    def __init__(self):
        self.action_space, self.observation_space = box(2, 1), box(3)
        self.config = {"period": 0.2, "tick": 0.1, "rock": (2.0, 0.0), "radius": 0.6}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.vehicle, self.clock = Vehicle(Pose(0.0, self.np_random.uniform(-0.3, 0.3), 0.0)), 0
        return self._observe(), {}

    def step(self, action):
        for _ in range(round(self.config["period"] / self.config["tick"])):
            self.vehicle.drive(action, self.config["tick"])
        self.clock += 1
        pose = self.vehicle.pose
        if math.dist((pose.x, pose.y), self.config["rock"]) < self.config["radius"]:
            self.solved = False
            return self._observe(), -500.0, True, False, {}
        miss = (pose.x - 4) ** 2 + pose.y**2
        self.solved = miss < 0.3**2
        return self._observe(), -0.1 * miss - 0.01 * action @ action, False, self.clock == 60, {}

    def _observe(self):
        pose = self.vehicle.pose
        return np.float32([pose.x, pose.y, pose.heading])


class BallOnBeam(gym.Env, gym.utils.EzPickle):
    """A reward for surviving alone, a state in a dictionary, and a generator of its own."""

    def __init__(self):
        gym.utils.EzPickle.__init__(self)
        self.action_space, self.observation_space = box(1, 2), box(3)
        self.rng = np.random.RandomState(0)

    def reset(self, *, seed=None, options=None):
        self.rng.seed(seed)
        self.state = {"ball": self.rng.uniform(-0.5, 0.5), "speed": 0.5, "tilt": 0.0}
        self.age = 0
        return np.float32(list(self.state.values())), {}

    def step(self, action):
        s = self.state
        s["tilt"] += 0.05 * float(action[0])
        s["speed"] += 0.05 * (-7 * np.sin(s["tilt"]) + 0.3 * self.rng.randn())
        s["ball"] += 0.05 * s["speed"]
        self.age += 1
        fell = abs(s["ball"]) > 1 or abs(s["tilt"]) > 0.5
        self.solved = not fell
        return np.float32(list(s.values())), 1.0, fell, self.age == 100, {}


class Tank(gym.Env):
    """SciPy's integrator, which cannot be traced; a closure on `self`; a mode that is text."""

    def __init__(self):
        self.action_space, self.observation_space = spaces.Box(0, 1, (1,), np.float32), box(1)
        self.rate = lambda _, level: self.inflow - self.leak() * np.sqrt(np.abs(level))

    def leak(self):
        return 0.3 if self.valve == "open" else 0.1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.valve, self.minutes = [self.np_random.uniform(0.2, 0.6)], "shut", 0
        return np.float32(self.level), {}

    def step(self, action):
        self.inflow = action[0]
        self.level = list(solve_ivp(self.rate, (0, 0.5), self.level, first_step=0.5).y[:, -1])
        self.minutes += 1
        self.valve = "open" if self.minutes >= 5 else "shut"
        self.solved = abs(self.level[0] - 1.5) < 0.05
        return np.float32(self.level), -((self.level[0] - 1.5) ** 2), False, self.minutes == 12, {}


class Grid(gym.Env):
    """Whole numbers, and a reward at the goal alone."""

    action_space, observation_space = spaces.Discrete(4), spaces.Box(0, 4, (2,), int)
    moves = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell, self.target = self.np_random.integers(0, 5, size=(2, 2))
        self.turns = 0
        return self.cell, {}

    def step(self, action):
        self.cell = np.clip(self.cell + self.moves[action], 0, 4)
        self.turns += 1
        self.solved = np.array_equal(self.cell, self.target)
        return self.cell, 1 if self.solved else -0.01, self.solved, self.turns == 40, {}
