"""Comparisons as one table for people: in a terminal, in Markdown and in LaTeX."""

import io
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from rich import box
from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

from fhdp_mpc.evaluation.tables.standings import Standings
from fhdp_mpc.evaluation.tables.statistics import CONFIDENCE
from fhdp_mpc.output.text import printable

ABSENT = "-"
_MARKDOWN = str.maketrans(
    {sign: f"\\{sign}" for sign in "\\`*_{}[]#|~$:@"} | {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
)
# In braces, a sign makes no ligature, and cannot be read as an argument of the row's end before it.
_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "#$%&_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*`"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {'"': r"\texttt{\char34}"}
)


class _Row(NamedTuple):
    """`names` are the user's text, and `numbers` ours."""

    names: list[str]
    numbers: list[str]
    is_best: bool = False


def title_of(parts: Sequence[Standings]) -> str:
    first, last = parts[0].seeds[0], parts[0].seeds[-1]
    seeds = f"seed {first}" if first == last else f"seeds {first} to {last}"
    return f"{printable(parts[0].env) if len(parts) == 1 else f'{len(parts)} envs'}, {seeds}"


def notes_of(parts: Sequence[Standings]) -> list[str]:
    if len(parts) == 1:
        return parts[0].notes
    return [f"{printable(part.env)}: {note}" for part in parts for note in part.notes]


def _table(parts: Sequence[Standings]) -> tuple[_Row, list[list[_Row]]]:
    """The headings, and the rows of each env."""
    interval, partial = f"[{CONFIDENCE:.0%} interval]", bool(notes_of(parts))
    several = len(parts) > 1
    headings = [f"mean return\n{interval}", f"minus the best\n{interval}", "success"]
    headings += ["median\nstep, ms", "p99\nstep, ms", *["episodes"] * partial]

    def row_of(part: Standings, name: str) -> _Row:
        row, digits = part.summaries[name], _decimals(part)
        behind = _with_interval(row.difference, row.difference_low, row.difference_high, digits)
        numbers = [
            _with_interval(row.mean_return, row.return_low, row.return_high, digits),
            "best" if name == part.best else behind,
            ABSENT if row.success_rate is None else f"{100 * row.success_rate:.3g}%",
            _milliseconds(row.median_step_time),
            _milliseconds(row.p99_step_time),
            *[f"{row.episodes}/{len(part.seeds)}"] * partial,
        ]
        return _Row([*[printable(part.env)] * several, printable(name)], numbers, name == part.best)

    groups = [[row_of(part, name) for name in part.summaries] for part in parts]
    return _Row([*["env"] * several, "policy"], headings), groups


def for_terminal(parts: Sequence[Standings]) -> Group:
    """Every cell is `Text`, so that rich reads no markup in users' names."""
    head, groups = _table(parts)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in head.names:
        table.add_column(heading, overflow="fold")
    for heading in head.numbers:
        table.add_column(Text(heading), justify="right", overflow="fold")
    for rows in groups:
        for row in rows:
            table.add_row(*map(Text, row.names + row.numbers), end_section=row is rows[-1])
    notes = [Text(note, style="yellow") for note in notes_of(parts)]
    return Group(Text(title_of(parts), style="bold"), table, *notes)


def as_text(parts: Sequence[Standings]) -> str:
    stream = io.StringIO()
    console = Console(file=stream, width=10_000, color_system=None, force_jupyter=False)
    console.print(for_terminal(parts))
    # Plain text must print in any encoding.
    return "\n".join(line.rstrip() for line in stream.getvalue().replace("─", "-").splitlines())


def as_markdown(parts: Sequence[Standings], stamp: str) -> str:
    def line(row: _Row) -> str:
        mean, *others = (each.replace("\n", " ") for each in row.numbers)
        names = [name.translate(_MARKDOWN) for name in row.names]
        return f"| {' | '.join([*names, f'**{mean}**' if row.is_best else mean, *others])} |"

    head, groups = _table(parts)
    rule = "|" + ":--|" * len(head.names) + "--:|" * len(head.numbers)
    table = "\n".join([line(head), rule, *(line(row) for rows in groups for row in rows)])
    # No paragraph starts with a user's text, which could make it a list.
    title = f"Returns on {title_of(parts).translate(_MARKDOWN)}"
    notes = [f"Note: {note.translate(_MARKDOWN)}" for note in notes_of(parts)]
    return "\n\n".join([f"<!-- {stamp} -->", title, table, *notes]) + "\n"


def as_latex(parts: Sequence[Standings], stamp: str) -> str:
    """A `tabular`, which needs no package."""

    def text(words: str) -> str:
        return re.sub(r"([-'])(?=\1)", r"\1{}", words.translate(_LATEX))

    def line(row: _Row) -> str:
        mean, *others = (
            re.sub(r"-(?=\d)", "$-$", each.replace("%", r"\%")) for each in row.numbers
        )
        cells = [*map(text, row.names), rf"\textbf{{{mean}}}" if row.is_best else mean, *others]
        return " & ".join(cells) + r" \\"

    head, groups = _table(parts)
    upper, _, lower = zip(*(each.partition("\n") for each in head.numbers), strict=True)
    lines = [
        f"% {stamp}",
        f"% {title_of(parts)}",
        rf"\begin{{tabular}}{{{'l' * len(head.names)}{'r' * len(head.numbers)}}}",
        r"\hline",
        line(_Row(head.names, list(upper))),
        line(_Row([""] * len(head.names), list(lower))),
        r"\hline",
    ]
    for rows in groups:
        lines += [*map(line, rows), r"\hline"]
    span = rf"\multicolumn{{{len(head.names + head.numbers)}}}{{p{{0.9\linewidth}}}}"
    lines += [rf"{span}{{{text(note)}}} \\" for note in notes_of(parts)]
    return "\n".join([*lines, r"\end{tabular}", ""])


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
