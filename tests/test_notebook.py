"""The example notebook, run by Jupyter's own kernel."""

import re

import nbformat
from nbclient import NotebookClient

from tests.support import ROOT

WATCHED = """
import distinv.notebook
distinv.notebook._FIRST_SECONDS = 0
distinv.solve(problem, 1.0)
"""


def test_the_example_runs_draws_and_shows_progress(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "docs/example.ipynb", 4)
    notebook.cells.append(nbformat.v4.new_code_cell(WATCHED))
    shown = []
    client = NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}})
    process = client.process_message
    client.process_message = lambda *given: shown.append(given[0]["content"]) or process(*given)
    client.execute()
    outputs = [one for cell in notebook.cells for one in cell.get("outputs", ())]
    text = "".join(
        one.get("text", "") + one.get("data", {}).get("text/plain", "") for one in outputs
    )
    value, error = map(float, re.search(r"(\S+) ± (\S+) %", text).groups())
    assert value < -3 * error < 0 and "model_std_clustered: " in text
    assert sum("image/png" in one.get("data", {}) for one in outputs) == 1
    assert any("gap" in str(one.get("data")) for one in shown if one.get("transient"))
    assert (tmp_path / "page.html").stat().st_size > 100_000
