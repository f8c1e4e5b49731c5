"""The examples in the README and the manual run, and their links lead somewhere."""

import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = [
    "api",
    "checkpoints",
    "constraints",
    "devices",
    "fitting",
    "method",
    "parts",
    "start",
    "structure",
    "training",
]
RUNNABLE = ["README.md", *(f"docs/{name}.md" for name in MANUAL)]


@pytest.mark.parametrize("page", RUNNABLE)
def test_examples_run_in_the_default_precision(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert blocks
    with jax.enable_x64(False):
        names = {"__name__": __name__}
        # Those that need NNX come last, since it may be missing.
        for block in sorted(blocks, key=lambda block: "import nnx" in block):
            if "import nnx" in block:
                request.getfixturevalue("nnx")
            exec(block, names)


def anchors(page):
    """The anchors that GitHub gives to the headings of a page."""
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.+)$", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    links = re.findall(r"\]\(([^):]+)\)", page.read_text("utf-8"))
    assert [link for link in links if not leads_somewhere(page, link)] == []
