"""A comparison as a table: for the terminal, as CSV and as JSON."""

import csv
import dataclasses
import io
import json
import math
from typing import Any

from rich import box
from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

from fhdp_mpc.evaluation.tables.standings import Standings
from fhdp_mpc.evaluation.tables.statistics import CONFIDENCE
from fhdp_mpc.evaluation.text import printable
from fhdp_mpc.output.files import FilePath, replacing

FORMAT = "fhdp-mpc comparison"
VERSION = 1
ABSENT = "-"


def title_of(comparison: Standings) -> str:
    first, last = comparison.seeds[0], comparison.seeds[-1]
    seeds = f"seed {first}" if first == last else f"seeds {first} to {last}"
    return f"{printable(comparison.env)}, {seeds}"


def for_terminal(comparison: Standings) -> Group:
    """Every cell is `Text`, so that rich reads no markup in users' names."""
    interval = f"[{CONFIDENCE:.0%} interval]"
    partial = bool(comparison.notes)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column("policy", overflow="fold")
    headings = [f"mean return\n{interval}", f"minus the best\n{interval}", "success"]
    for heading in [*headings, "median\nstep, ms", "p99\nstep, ms", *["episodes"] * partial]:
        table.add_column(Text(heading), justify="right", overflow="fold")
    digits = _decimals(comparison)
    for name, row in comparison.summaries.items():
        behind = _with_interval(row.difference, row.difference_low, row.difference_high, digits)
        cells = [
            printable(name),
            _with_interval(row.mean_return, row.return_low, row.return_high, digits),
            "best" if name == comparison.best else behind,
            ABSENT if row.success_rate is None else f"{100 * row.success_rate:.3g}%",
            _milliseconds(row.median_step_time),
            _milliseconds(row.p99_step_time),
            *[f"{row.episodes}/{len(comparison.seeds)}"] * partial,
        ]
        table.add_row(*map(Text, cells))
    notes = [Text(note, style="yellow") for note in comparison.notes]
    return Group(Text(title_of(comparison), style="bold"), table, *notes)


def as_text(comparison: Standings) -> str:
    stream = io.StringIO()
    console = Console(file=stream, width=10_000, color_system=None, force_jupyter=False)
    console.print(for_terminal(comparison))
    # Plain text must print in any encoding.
    return "\n".join(line.rstrip() for line in stream.getvalue().replace("─", "-").splitlines())


def _decimals(comparison: Standings) -> int:
    """Enough to show four digits of the smallest mean return."""
    sizes = [abs(row.mean_return) for row in comparison.summaries.values() if row.mean_return]
    return min(max(3 - math.floor(math.log10(min(sizes, default=100))), 0), 6)


def _with_interval(mean: float | None, low: float | None, high: float | None, digits: int) -> str:
    if mean is None:
        return ABSENT
    # With no space inside it, a narrow terminal moves the interval whole to the next line.
    interval = "" if low is None else f" [{low:z.{digits}f},{high:z.{digits}f}]"
    return f"{mean:z.{digits}f}{interval}"


def _milliseconds(seconds: float | None) -> str:
    return ABSENT if seconds is None else f"{1000 * seconds:.3f}"


def save(comparison: Standings, path: FilePath) -> None:
    with replacing(path, "table") as scratch:
        text = _as_csv(comparison) if scratch.suffix == ".csv" else _as_json(comparison)
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def _as_csv(comparison: Standings) -> str:
    rows = [
        {"policy": _spreadsheet_text(name)}
        | dataclasses.asdict(summary)
        | {
            "failures": sum(failure.policy == name for failure in comparison.failures),
            "env": _spreadsheet_text(comparison.env),
            "first_seed": comparison.seeds[0],
            "last_seed": comparison.seeds[-1],
            "format_version": VERSION,
        }
        for name, summary in comparison.summaries.items()
    ]
    stream = io.StringIO()
    writer = csv.DictWriter(stream, list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    return stream.getvalue()


def _spreadsheet_text(text: str) -> str:
    """An apostrophe stops a spreadsheet from running the cell as a formula."""
    is_risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r", "'"))
    return f"'{text}" if is_risky else text


def _as_json(comparison: Standings) -> str:
    def listed(values: Any, kind: type) -> list[Any]:
        return [None if math.isnan(value) else kind(value) for value in values]

    document = {
        "format": FORMAT,
        "format_version": VERSION,
        "env": comparison.env,
        "seeds": comparison.seeds,
        "best": comparison.best,
        "interrupted": comparison.interrupted,
        "policies": {
            name: dataclasses.asdict(summary)
            | {
                "returns": listed(comparison.returns[name], float),
                "successes": listed(comparison.successes[name], bool),
            }
            for name, summary in comparison.summaries.items()
        },
        "failures": [dataclasses.asdict(failure) for failure in comparison.failures],
    }
    return json.dumps(document, indent=2, allow_nan=False) + "\n"
