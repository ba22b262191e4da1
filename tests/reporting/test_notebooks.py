"""What a notebook shows, in a real kernel."""

import nbformat
from nbclient import NotebookClient

CELLS = {
    "start": "from tests.reporting.pages import chain_fit\nfit = chain_fit(list('abc'))",
    "view": "fit",
    "without pyplot": "import sys\nassert 'matplotlib.pyplot' not in sys.modules\nfit.plot()",
    "with pyplot": "import matplotlib.pyplot as plt\nfit.plot()",
    "assigned": "figure = fit.plot()\nplt.show()",
}


def test_a_figure_is_shown_once_and_a_fit_as_html(request, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # which the command line sets, in the tests before this
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for code in CELLS.values()])
    NotebookClient(notebook, resources={"metadata": {"path": str(request.config.rootpath)}}).execute()
    shown = {
        name: [each.data for each in cell.outputs if "data" in each]
        for name, cell in zip(CELLS, notebook.cells, strict=True)
    }
    assert "<table" in shown["view"][0]["text/html"]
    for name in ("without pyplot", "with pyplot", "assigned"):
        assert ["image/png" in each for each in shown[name]] == [True]
