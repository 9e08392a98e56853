"""Markdown tables that also line up in a terminal."""

from collections.abc import Sequence


def markdown(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The first column holds labels, and the rest hold figures."""
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    rule = ["-" * widths[0], *(":".rjust(width, "-") for width in widths[1:])]
    return "\n".join(
        f"| {label.ljust(widths[0])} | {' | '.join(map(str.rjust, cells, widths[1:]))} |"
        for label, *cells in (headings, rule, *rows)
    )
