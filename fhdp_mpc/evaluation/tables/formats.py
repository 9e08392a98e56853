"""Comparisons as a file: CSV, JSON, Markdown or LaTeX."""

import csv
import dataclasses
import io
import json
import math
from collections.abc import Sequence
from typing import Any

from fhdp_mpc.evaluation.tables import layouts
from fhdp_mpc.evaluation.tables.standings import Standings
from fhdp_mpc.output.files import FilePath, replacing

FORMAT = "fhdp-mpc comparison"
VERSION = 1


def save(parts: Sequence[Standings], path: FilePath, *, is_several: bool) -> None:
    with replacing(path, "table") as scratch:
        if scratch.suffix == ".csv":
            text = _as_csv(parts)
        elif scratch.suffix == ".json":
            documents = list(map(_document, parts))
            whole = {"format": f"{FORMAT}s", "format_version": VERSION, "comparisons": documents}
            text = json.dumps(whole if is_several else documents[0], indent=2, allow_nan=False)
            text += "\n"
        else:
            layout = layouts.as_markdown if scratch.suffix == ".md" else layouts.as_latex
            text = layout(parts, f"{FORMAT}, format_version {VERSION}")
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def _as_csv(parts: Sequence[Standings]) -> str:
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
        for comparison in parts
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


def _document(comparison: Standings) -> dict[str, Any]:
    def listed(values: Any, kind: type) -> list[Any]:
        return [None if math.isnan(value) else kind(value) for value in values]

    return {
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
