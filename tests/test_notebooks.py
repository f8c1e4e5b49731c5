"""Run every notebook at its small size, and check what is committed."""

import re
import sys
from pathlib import Path

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
# One kernel serves them all, since importing JAX takes about as long as a notebook does.
FRESH_START = """%reset -f
__import__("jax").config.update("jax_enable_x64", False)"""
# What each must print at the small size.
EXPECTED = {
    "1_getting_started": "64 of 64 converged",
    "2_circuit": "Cx1 x1 0 30",
    "3_grid_feasibility": "6 of 6 solves converged",
    "4_training": r"as_optax\(\): \d+\.\d% of",
    "5_differentiating": r"Penalty 0\.\d+",
    "6_fitting": r"2000 of 2000 converged\nheight: 6\d%",
    "7_constraints": r"(?s)Arrives after \d\.\d+ s.*cannot all be met.*Cost 576\.89",
}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    folder = tmp_path_factory.mktemp("notebooks")
    client = nbclient.NotebookClient(nbformat.v4.new_notebook(), timeout=300, record_timing=False)
    client.km = client.create_kernel_manager()
    client.km.kernel_spec.argv[0] = sys.executable
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ECCO_SMALL", "1")
        patch.setenv("PYTHONPATH", str(ROOT))
        patch.setenv("IPYTHONDIR", str(folder))
        patch.delenv("MPLBACKEND", raising=False)
        with client.setup_kernel(cwd=str(folder), cleanup_kc=True):
            yield client


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def test_every_notebook_is_found():
    assert [path.stem for path in NOTEBOOKS] == list(EXPECTED)


@each_notebook
@pytest.mark.slow
def test_it_runs_and_draws_its_pictures(path, client):
    client.nb = notebook = nbformat.read(path, as_version=4)
    committed = pictures(notebook)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(FRESH_START))
    for index, cell in enumerate(notebook.cells):
        client.execute_cell(cell, index)
    printed = "".join(output.get("text", "") for output in outputs(notebook))
    assert re.search(EXPECTED[path.stem], printed)
    assert "Warning" not in printed
    assert pictures(notebook) == committed > 0


@each_notebook
def test_it_is_committed_small_and_clean(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert path.stat().st_size < 150_000
    assert not any("execution" in cell.metadata for cell in notebook.cells)
    assert not any(output.get("name") == "stderr" for output in outputs(notebook))
