"""The notebooks, cell by cell, on simulated data and on real."""

import ast
import json
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
from matplotlib import pyplot

import bigspatial as bs

FOLDER = Path(__file__).parents[1] / "notebooks"

# What each one's text claims of its results.
CLAIMS = {
    "1_first_fill": lambda n: 0.9 < n["scores"]["coverage"] < 0.995,
    "2_granules_to_cube": lambda n: n["cube"].sizes["time"] == len(n["files"]),
    "3_salinity_and_barriers": lambda n: n["ranking"].index[0] == "with barriers",
    "4_fusing_instruments": lambda n: (n["means"]["sst_sd"] < 0.1).all(),
    "5_many_variables": lambda n: n["helped"]["rmse"] < n["unhelped"]["rmse"],
    "6_bayesian_analysis": lambda n: n["posterior"].converged,
    "7_on_a_cluster": lambda n: np.allclose(
        *(n[k]["temperature"] for k in ("on_cluster", "on_threads"))
    ),
}


def run(source, names):
    """As Jupyter would, showing the last expression and drawing the figures."""
    tree = ast.parse(source)
    last = tree.body.pop().value if isinstance(tree.body[-1], ast.Expr) else ast.Constant(None)
    exec(compile(tree, "cell", "exec"), names)
    shown = eval(compile(ast.fix_missing_locations(ast.Expression(last)), "cell", "eval"), names)
    getattr(shown, "_repr_html_", shown.__repr__)()
    for number in pyplot.get_fignums():
        pyplot.figure(number).draw_without_rendering()
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore::bigspatial.DataWarning")
@pytest.mark.parametrize("kind", ["Simulated", "Real"])
@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_says_what_data_it_had(
    path, kind, request, tmp_path, monkeypatch, capsys
):
    folder = str(request.getfixturevalue("shared_data").resolve()) if kind == "Real" else ""
    monkeypatch.setenv("BIGSPATIAL_DATA", folder)
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    names = {}
    with bs.show_progress(False):  # Whatever a notebook switches on ends with this.
        for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
            if cell["cell_type"] == "code":
                assert (cell["outputs"], cell["execution_count"]) == ([], None)
                run("".join(cell["source"]), names)
    assert capsys.readouterr().out.startswith(f"{kind} data")
    assert CLAIMS[path.stem](names)


def test_in_a_kernel_each_cell_gets_one_table_of_progress():
    start = (
        "import bigspatial as bs, time\nfrom bigspatial.progress import stage\nbs.show_progress()"
    )
    work = (
        "with stage('Quick'): pass\n"
        "with stage('<Slow>', 2) as slow: time.sleep(1.1); slow.advance(2)"
    )
    cells = [nbformat.v4.new_code_cell(source) for source in (start, work, work)]
    nbclient.execute(nbformat.v4.new_notebook(cells=cells), kernel_name="python3")
    for cell in cells[1:]:
        (output,) = cell.outputs
        shown = output.data["text/html"]
        assert shown.count("<tr>") == 1
        assert '&lt;Slow&gt;</td><td style="text-align:left"><progress value="1.000">' in shown
