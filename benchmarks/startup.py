"""Seconds and peak memory of new processes: to the first action, and of the command line."""

import os
import subprocess
import sys
import tempfile
import time

# Nothing heavy is imported here: a child starts with its parent's peak memory.
ENVS = ("fhdp/Pendulum-v0", "fhdp/CartPole-v0", "fhdp/Quadcopter-v0")

FIRST_ACTION = """
import sys, gymnasium, fhdp_mpc
env = gymnasium.make("fhdp_envs:" + sys.argv[1])
fhdp_mpc.MPCAgent.from_env(env).act(env.reset(seed=0)[0])
"""


def report(label: str, cache: str, *arguments: str) -> None:
    start = time.perf_counter()
    environment = os.environ | {"FHDP_MPC_CACHE": cache}
    child = subprocess.Popen(
        [sys.executable, *arguments], env=environment, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(child.pid, 0)  # its usage covers its own children too
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        sys.exit(f"{label} failed.")
    print(f"{label:42} {time.perf_counter() - start:5.2f} s {usage.ru_maxrss / 1024:5.0f} MB")


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        report("first action after installing, quadcopter", cache, "-c", FIRST_ACTION, ENVS[-1])
        for env in ENVS:
            report(f"first action, {env}", cache, "-c", FIRST_ACTION, env)
        report("fhdp-mpc --help", cache, "-m", "fhdp_mpc", "--help")
        report("fhdp-mpc run quadcopter", cache, "-m", "fhdp_mpc", "run", "quadcopter")


if __name__ == "__main__":
    main()
