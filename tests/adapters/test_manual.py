"""Runs the examples of docs/gymnasium.md, each of which asserts its own result."""

import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "gymnasium.md"


def test_the_examples_run():
    examples = re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
    assert examples
    for example in examples:
        exec(example, {})
