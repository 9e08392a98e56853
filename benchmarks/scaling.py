"""How much faster `fhdp-mpc compare` is with more jobs.

It times the whole command, so starting the workers and compiling their models count against
the jobs. Run it on an idle machine: python -m benchmarks.scaling
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

POLICIES = ("spdp", "ddp", "udp")


def timed_compare(env: str, episodes: int, jobs: int) -> tuple[float, dict[str, list[float]]]:
    """The command's seconds, and each policy's returns."""
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "table.json")
        command = [sys.executable, "-m", "fhdp_mpc", "compare", env, *POLICIES]
        command += ["--episodes", str(episodes), "--jobs", str(jobs), "--save", str(table)]
        started = time.perf_counter()
        child = subprocess.run(command, capture_output=True, text=True)
        seconds = time.perf_counter() - started
        if child.returncode:
            sys.exit(child.stdout + child.stderr)
        rows = json.loads(table.read_text())["policies"]
    return seconds, {name: row["returns"] for name, row in rows.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--env", default="quadcopter")
    parser.add_argument("--episodes", type=int, default=300, help="per policy (default 300)")
    parser.add_argument("--jobs", type=int, default=2, help="to set against 1 (default 2)")
    arguments = parser.parse_args()

    timed_compare(arguments.env, 1, 1)  # the first run after installing compiles the solver
    print(
        f"{arguments.env}: {arguments.episodes} episodes each of {', '.join(POLICIES)}, "
        f"on {os.cpu_count()} cores"
    )
    alone, expected = timed_compare(arguments.env, arguments.episodes, 1)
    print(f"1 job:  {alone:6.1f} s", flush=True)
    shared, returns = timed_compare(arguments.env, arguments.episodes, arguments.jobs)
    print(f"{arguments.jobs} jobs: {shared:6.1f} s, {alone / shared:.2f} times as fast")
    if returns != expected:
        sys.exit("The returns differ.")
    print("The returns are identical.")


if __name__ == "__main__":
    main()
