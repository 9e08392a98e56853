"""Reproduce the paper's cost curves, its comparison of rules, and its tables."""

import argparse
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from benchmarks.paper import curves, timing
from benchmarks.paper.plots import plot_curves
from fhdp_mpc.problem.validation import Array

Curves = Mapping[str, Mapping[str, Array]]
Published = dict[tuple[str, str], list[float | None]]


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """As Markdown, so that it can go into the docs as it is."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for line in lines:
        print("|", " | ".join(map(str.ljust, line, widths)), "|")


def print_ends(title: str, systems: Curves) -> None:
    names = next(iter(systems.values()))
    rows = ([name, *(f"{each[name][-1]:.4f}" for each in systems.values())] for name in names)
    header = [f"{system}, iteration {curves.ITERATIONS[system]}" for system in systems]
    print_table(title, ["", *header], rows)


def print_agreement(systems: Curves, published: Published) -> None:
    rows = []
    for (system, name), theirs in published.items():
        found = curves.agreement(systems[system][name], theirs)
        errors = (f"{found.worst_matched:.1e}", f"{found.worst:.1e}")
        rows.append([system, name, f"{found.matched} of {len(theirs)}", *errors, str(theirs[-1])])
    print_table(
        f"Relative errors against the published curves; a match is within {curves.MATCH_TOLERANCE}",
        ["system", "curve", "iterations matched", "worst there", "worst of all", "published end"],
        rows,
    )


def print_by_system(title: str, cells: Mapping[str, Mapping[str, str]]) -> None:
    names = next(iter(cells.values()))
    rows = ([name, *(column.get(name, "") for column in cells.values())] for name in names)
    print_table(title, ["", *cells], rows)


def timing_cells(system: str, repeats: int) -> dict[str, str]:
    cells = {}
    for name, seconds in timing.seconds_per_iteration(system, repeats).items():
        theirs = timing.PUBLISHED_SECONDS[name].get(system)
        cells[name] = f"{1e3 * seconds:.3f}" + (f" ({1e3 * theirs:,.1f})" if theirs else "")
    return cells


def read_published(path: str) -> Published:
    try:
        content = json.loads(Path(path).read_text())
        published = {
            (system, name): content[system][name]["cost"]
            for system in curves.ITERATIONS
            for name in curves.compared_methods(system)
        }
        for (system, name), costs in published.items():
            if np.array(costs, float).shape != (curves.ITERATIONS[system],):
                raise ValueError(f"{system}'s {name} needs {curves.ITERATIONS[system]} costs")
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise argparse.ArgumentTypeError(f"cannot read curves from {path}: {error!r}") from None
    return published


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument(
        "--plots",
        type=Path,
        default=Path(),
        metavar="FOLDER",
        help="where to write paper_methods.png and paper_rules.png (default: here)",
    )
    parser.add_argument(
        "--repeats", type=int, default=10, help="of each timing; 0 skips them (default: 200)"
    )
    parser.add_argument(
        "--reference",
        type=read_published,
        metavar="FILE",
        help='published curves to compare with: {system: {curve: {"cost": [number or null]}}}',
    )
    arguments = parser.parse_args(argv)
    if not arguments.plots.is_dir():
        parser.error(f"argument --plots: there is no folder {arguments.plots}")

    systems = curves.ITERATIONS
    methods = {each: curves.curves_of(each, curves.compared_methods(each)) for each in systems}
    rules = {each: curves.curves_of(each, curves.compared_rules()) for each in systems}
    plot_curves(arguments.plots / "paper_methods.png", methods)
    plot_curves(arguments.plots / "paper_rules.png", rules)
    print(f"Wrote paper_methods.png and paper_rules.png in {arguments.plots.resolve()}")
    print_ends("Final cost of each method", methods)
    if arguments.reference:
        print_agreement(methods, arguments.reference)
    print_ends("Final cost of SPDP with each rule, at covariance 1e-6 I", rules)
    print_by_system(
        "Sigma points (last stage / other stages)",
        {each: timing.point_counts(each) for each in timing.SYSTEMS},
    )
    if arguments.repeats > 0:
        print_by_system(
            f"Milliseconds per iteration, best of {arguments.repeats} (the paper's, in MATLAB)",
            {each: timing_cells(each, arguments.repeats) for each in timing.SYSTEMS},
        )


if __name__ == "__main__":
    main()
