"""Random problems against PIQP and IPOPT, which need the "bench" extra.

The outside solver gets each problem well scaled, and we get it in random units about a random zero.
Each failure is printed with its seed. The exit code is 1 if a plan is wrong and CONVERGED, or if a
closed loop goes wrong.
"""

import argparse
import ast
from collections import Counter
from collections.abc import Sequence

from benchmarks.random_problems.drawing import FAMILIES, draw
from benchmarks.random_problems.judging import GOOD, WRONG, judge_loops, judge_solves
from benchmarks.tables import markdown

COUNTS = {"convex": 1000, "nonlinear": 200, "loops": 200}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, help=f"of seeds; by default {COUNTS}")
    parser.add_argument("--seeds", type=int, nargs="+", help="in place of --first and --count")
    parser.add_argument("--methods", nargs="+", default=["spdp", "ddp"])
    parser.add_argument(
        "--set",
        type=ast.literal_eval,
        default={},
        help="""traits to override, as in "{'horizon': 3, 'decades': 0}\"""",
    )
    options = parser.parse_args(arguments)
    has_failed = False
    for family in options.families:
        count = options.count or COUNTS[family]
        seeds = options.seeds or range(options.first, options.first + count)
        judge = judge_loops if family == "loops" else judge_solves
        tally: Counter[tuple[str, str]] = Counter()
        for seed in seeds:
            instance = draw(seed, family, **options.set)
            try:
                verdicts = list(judge(instance, options.methods))
            except Exception as error:
                error.add_note(f"It came from {family} seed {seed}: {instance}")
                raise
            for method, outcome, detail in verdicts:
                tally[outcome, method] += 1
                if outcome not in GOOD or options.seeds:
                    print(f"{family} {seed} {method}: {outcome}; {detail}; {instance}", flush=True)
                has_failed |= outcome == WRONG or (family == "loops" and outcome not in GOOD)
        outcomes = sorted({outcome for outcome, _ in tally}, key=lambda o: (o not in GOOD, o))
        rows = [[o, *(str(tally[o, method]) for method in options.methods)] for o in outcomes]
        judged = tally.total() // len(options.methods)
        print(markdown([f"{family}: {judged} of {len(seeds)} judged", *options.methods], rows))
    return int(has_failed)


if __name__ == "__main__":
    raise SystemExit(main())
