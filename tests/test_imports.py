"""Imports point down the list in docs/architecture.md, and never run in a circle.

Those inside functions and under TYPE_CHECKING count too.
"""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
EVALUATION = (
    *("playing", "comparison", "record", "pictures", "tables", "rollout_file"),
    *("episode", "environments", "plants"),
)
ORDER = [
    "fhdp_envs",
    "fhdp_mpc.__main__",
    "fhdp_mpc.cli",
    *(f"fhdp_mpc.evaluation.{room}" for room in EVALUATION),
    *("fhdp_mpc.learning", "fhdp_mpc.fitting"),
    *(f"fhdp_mpc.{package}" for package in ("agent", "export", "adapters", "models", "solver")),
    *(f"fhdp_mpc.{package}" for package in ("lowering", "compiler", "robots", "problem", "output")),
    "fhdp_mpc.storage",
    "fhdp_mpc.extras",
]
UNRANKED = ("fhdp_mpc", "fhdp_mpc.evaluation")  # their __init__ files only hand out names
SOURCES = {
    ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for package in (ROOT / "fhdp_mpc", ROOT / "envs" / "fhdp_envs")
    for path in package.rglob("*.py")
}


def imported_by(module):
    found = set()
    for node in ast.walk(ast.parse(SOURCES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {name if name in SOURCES else node.module for name in names}
    return found & SOURCES.keys()


def rank(module):
    (index,) = (index for index, name in enumerate(ORDER) if f"{module}.".startswith(f"{name}."))
    return index


def test_imports_point_down():
    upward = [
        f"{module} imports {other}"
        for module in SOURCES.keys() - UNRANKED
        for other in imported_by(module)
        if other in UNRANKED or rank(other) < rank(module)
    ]
    assert upward == []


def test_only_lowering_reads_a_problems_insides():
    allowed = ("fhdp_mpc.problem.", "fhdp_mpc.lowering.", "fhdp_mpc.compiler.build")
    readers = {
        module
        for module, path in SOURCES.items()
        if re.search(r"(?<!\bself)\._parts\b", path.read_text("utf-8"))
    }
    assert readers and [each for each in readers if not each.startswith(allowed)] == []


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: imported_by(module) for module in SOURCES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES) > 50
