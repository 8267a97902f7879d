import pytest

nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
pytest.importorskip("ipykernel")

# Each cell, with the number of pictures that it must show.
CELLS = {
    "import kermack as km; sir = km.load('sir')": 0,
    "km.report(sir, 'report.html', runs=0)": 0,  # first, since a style in force as pyplot starts would stop later plots
    "fit = km.fit(km.load('boarding-school'), free=['beta', 'gamma']); fit.plot()": 1,
    "figure = fit.plot()": 1,
    "figure": 1,
    "display(fit.plot()); fit.plot(ahead=3)": 2,
    "km.plot(km.solve(sir, range(99)), 'I')": 1,
    "km.plot(km.solve(km.load('sir-age'), range(99)), by='age')": 1,
    "km.plot(km.solve(sir, range(99)), 'I').figure": 1,
    "import matplotlib.pyplot as plt; fit.plot(); plt.suptitle('Mine'); plt.show()": 1,
    "fit.plot(ax=plt.subplots()[1])": 1,
}


@pytest.mark.slow
def test_every_plot_shows_once(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.chdir(tmp_path)
    book = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, CELLS)))
    nbclient.NotebookClient(book, kernel_name="python3").execute()
    shown = {cell.source: sum("image/png" in each.get("data", {}) for each in cell.outputs) for cell in book.cells}
    assert shown == CELLS
