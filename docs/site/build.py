"""Build the site, strictly, in build/site/html: python docs/site/build.py

The pages are laid out as in the repository, so that the same links work in both.
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[2]
FOLDER = ROOT / "build" / "site"
STYLE = ROOT / "docs" / "site" / "style.css"
PAGES = [ROOT / f"{name}.md" for name in ("README", "CHANGELOG", "CONTRIBUTING")]
PAGES += sorted(ROOT.glob("docs/**/*.md"))
LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")
PICTURES = (".gif", ".png", ".svg")
API_ROW = re.compile(r"^\| `(fhdp_[\w.]+)` \|", re.MULTILINE)


def place_of(source: Path) -> Path:
    target = FOLDER / "pages" / source.resolve().relative_to(ROOT)
    target.parent.mkdir(parents=True, exist_ok=True)
    return target


def follow(page: Path, link: str) -> str:
    """Copy a picture, or make a page that lists a source file. Returns the link to it."""
    source = page.parent / link
    if source.suffix in PICTURES:
        shutil.copy(source, place_of(source))
    elif source.suffix != ".md":
        listing = f"# {source.name}\n\n````{source.suffix[1:]}\n{source.read_text('utf-8')}````"
        Path(f"{place_of(source)}.md").write_text(listing, "utf-8")
        return f"{link}.md"
    return link


def copy(page: Path) -> None:
    text = LINK.sub(lambda link: follow(page, link[0]), page.read_text("utf-8"))
    if page.name == "reference.md":
        docstrings = [f"::: {name}" for name in API_ROW.findall(text)]
        text = "\n\n".join([API_ROW.sub(r"| [`\1`][\1] |", text), *docstrings])
    place_of(page).write_text(text, "utf-8")


def main() -> int:
    shutil.rmtree(FOLDER, ignore_errors=True)
    config = yaml.safe_load(Path(__file__).with_name("site.yml").read_text("utf-8"))
    sections = {title: pages for section in config["nav"] for title, pages in section.items()}
    for page in PAGES:
        copy(page)
        name = page.relative_to(ROOT).as_posix()
        if repr(name) not in repr(sections):
            sections["Measurements" if page.parent.name == "measurements" else "How to"].append(
                name
            )
    shutil.copy(STYLE, place_of(STYLE))
    (FOLDER / "mkdocs.yml").write_text(yaml.safe_dump(config, sort_keys=False), "utf-8")
    return subprocess.call([sys.executable, "-m", "zensical", "build", "--strict"], cwd=FOLDER)


if __name__ == "__main__":
    sys.exit(main())
