import argparse
import codeop
import re
import runpy
import tomllib
from pathlib import Path

import pytest

import fhdp_envs
import fhdp_mpc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / f"{name}.md" for name in ("README", "CHANGELOG", "CONTRIBUTING")]
PAGES += sorted(ROOT.glob("docs/**/*.md"))
OPTIONAL = {"control", "minari", "mujoco", "stable_baselines3", "torch"}


def blocks(page):
    """Each is padded, so that a traceback gives its line on the page."""
    text = page.read_text("utf-8").replace(").learn(TRAINING_STEPS)", ", n_steps=64).learn(1)")
    found = re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in found]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=name_of)
def test_the_python_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    for block in blocks(page):
        if "Robot.load" in block:
            pytest.importorskip("mujoco")
        for module in OPTIONAL.intersection(re.findall(r"^(?:from|import) (\w+)", block, re.M)):
            pytest.importorskip(module)
        exec(compile(block, str(page), "exec"), names)


@pytest.mark.parametrize("name", ["README.md", "docs/tutorial.md"])
def test_a_newcomer_can_paste_at_the_prompt(name):
    """There, only an empty line ends a loop or a function."""
    typed = []
    for line in "\n".join([*blocks(ROOT / name), ""]).splitlines():
        typed.append(line)
        if codeop.compile_command("\n".join(typed)):
            typed.clear()
    assert not typed


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def benchmark_commands():
    text = "\n".join(page.read_text("utf-8") for page in PAGES)
    found = re.findall(r"python -m (benchmarks[\w.]*(?: +[^\s`#;$]+)+)(?=`|$| +#)", text, re.M)
    return sorted({each for each in found if "ID" not in each and "…" not in each})


@pytest.mark.parametrize("command", benchmark_commands())
@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
def test_a_benchmark_takes_the_arguments_that_a_page_gives_it(command, monkeypatch):
    module, *arguments = command.split()
    parse = argparse.ArgumentParser.parse_args

    def parse_and_stop(parser, _=None):
        raise StopIteration(parse(parser, arguments))

    monkeypatch.setattr(argparse.ArgumentParser, "parse_args", parse_and_stop)
    try:
        with pytest.raises(StopIteration):
            runpy.run_module(module, run_name="__main__")
    except ModuleNotFoundError as missing:
        assert not missing.name.startswith(("benchmarks", "examples", "fhdp"))
        pytest.skip(f"needs {missing.name}")


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^\| `(\S+)` \|", (ROOT / "docs/reference.md").read_text("utf-8"), re.M)
    public = {f"{each.__name__}.{name}" for each in (fhdp_mpc, fhdp_envs) for name in each.__all__}
    assert not public - set(listed)


def test_the_version_is_the_changelogs_newest_and_the_citations():
    newest = re.search(r"^## (\S+)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.MULTILINE)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert project["version"] == newest[1]
    assert f"\nversion: {newest[1]}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
