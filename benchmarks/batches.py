"""`predict` on 64 quadcopters, on one core and on two, by turns. It needs Linux and idle cores."""

import os
import time

import gymnasium as gym
import numpy as np

from fhdp_mpc import MPCAgent

ROWS, STEPS = 64, 40


def main() -> None:
    cores = sorted(os.sched_getaffinity(0))
    envs = gym.make_vec("fhdp_envs:fhdp/Quadcopter-v0", ROWS, "sync")
    agents = [MPCAgent.from_env(envs) for _ in range(2)]
    observations, seconds = envs.reset(seed=0)[0], np.zeros((STEPS, 2))
    for step in range(STEPS):
        actions = []
        for index, agent in enumerate(agents):
            os.sched_setaffinity(0, cores[: index + 1])
            started = time.perf_counter()
            actions.append(agent.predict(observations)[0])
            seconds[step, index] = time.perf_counter() - started
        np.testing.assert_array_equal(*actions)
        observations = envs.step(actions[0])[0]
    one, two = 1000 * np.median(seconds, axis=0)
    ratio = np.median(seconds[:, 0] / seconds[:, 1])
    print(f"{one:.1f} ms on one core, {two:.1f} ms on two: {ratio:.2f} times; the same actions")


if __name__ == "__main__":
    main()
