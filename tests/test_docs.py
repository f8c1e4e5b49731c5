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
    "derivatives",
    "devices",
    "fitting",
    "method",
    "parts",
    "structure",
    "training",
]
RUNNABLE = ["README.md", *(f"docs/{name}.md" for name in MANUAL)]


@pytest.mark.parametrize("page", RUNNABLE)
def test_examples_run_in_the_default_precision(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert blocks
    with jax.enable_x64(False):
        exec("\n".join(blocks), {"__name__": __name__})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#:]+)[#)]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
