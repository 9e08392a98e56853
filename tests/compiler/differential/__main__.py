"""Compare compiled code with NumPy on random expressions and programs, and print differences."""

import argparse
import os
import sys
import tempfile
from collections import Counter

from fhdp_mpc.compiler.tracing import rolling
from tests.compiler.differential import programs
from tests.compiler.differential.comparison import BATCH, compare
from tests.compiler.differential.expressions import POINTS

parser = argparse.ArgumentParser(prog="python -m tests.compiler.differential", description=__doc__)
parser.add_argument("--expressions", type=int, default=100_000, help="default: 100000")
parser.add_argument("--programs", type=int, default=1_000, help="default: 1000")
parser.add_argument("--seed", type=int, default=0, help=f"of the first batch of {BATCH}")
arguments = parser.parse_args()

scratch = tempfile.TemporaryDirectory()  # or these would push real models out of the cache
os.environ["FHDP_MPC_CACHE"] = scratch.name
batches, found, compared = -(-arguments.expressions // BATCH), 0, Counter()
for seed in range(arguments.seed, arguments.seed + batches):
    findings, counts = compare(seed)
    found += len(findings)
    compared += counts
    for finding in findings:
        print(finding, flush=True)
print(f"{found} of {batches * BATCH:,} expressions differ, at {POINTS} points each. Compared:")
print(", ".join(f"{count:,} {kind}s" for kind, count in compared.items()))
wrong = compiled = 0
for seed in range(arguments.seed, arguments.seed + arguments.programs):
    rolling.MOST_UNROLLED = seed % 3 * 1000  # at 0, even short loops are rolled
    finding, has_compiled = programs.compare(seed)
    wrong, compiled = wrong + bool(finding), compiled + has_compiled
    if finding:
        print(finding, flush=True)
print(f"{wrong} of {arguments.programs:,} programs differ; {compiled:,} compiled.")
sys.exit(bool(found or wrong))
