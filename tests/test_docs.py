import doctest
import re
import subprocess
import sys
from functools import partial

import pytest
from matplotlib import pyplot

import isoate
from tests.support import ROOT, quietly, words

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|pycon)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_examples_run_and_print_what_they_show(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    with quietly():
        for kind, code in BLOCK.findall(page.read_text("utf-8")):
            if kind == "python":
                exec(code, names)
            else:
                example = doctest.DocTestParser().get_doctest(code, names, page.name, None, 0)
                assert runner.run(example, clear_globs=False).failed == 0
                names = example.globs
    pyplot.close("all")
    for figure in re.findall(r"\(figures/(.*?)\)", page.read_text("utf-8")):
        assert (tmp_path / figure).exists() or figure == "table.png"


def test_the_manual_builds_without_a_warning(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-W", "-q", str(ROOT / "docs"), str(tmp_path)]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-3000:]
    reference = (tmp_path / "api.html").read_text("utf-8")
    for name in set(isoate.__all__) - {"datasets", "simulation"}:
        assert re.search(rf'id="isoate\.(exceptions\.)?{name}"', reference), name


def test_each_warning_has_its_entry():
    page = (ROOT / "docs" / "warnings.md").read_text("utf-8")
    for warning in isoate.IsoateWarning.__subclasses__():
        assert f"## {warning.__name__}" in page


def measured(table, row, column):
    """One cell of a table in docs/measured, without the count that may follow it."""
    lines = (ROOT / "docs" / "measured" / f"{table}.md").read_text("utf-8").splitlines()
    header, *rows = ([cell.strip() for cell in line.split("|")[1:]] for line in lines if line)
    (cells,) = (cells for cells in rows if cells[:1] == [row])
    return float(cells[header.index(column)].split()[0].replace(",", ""))


def test_the_figures_of_the_readme_are_the_measured_ones():
    random = partial(measured, "random_designs", "All")
    real = partial(measured, "real_tables", "13 tables")
    ours, best, paper = (
        partial(measured, "acic_2016", method)
        for method in ("The default", "BART on the score, the best entry", "The paper's estimator")
    )
    cells = (ROOT / "docs" / "measured" / "replication_count.md").read_text("utf-8").split()
    million = measured("performance", "No draws, N = 1e6, k = 10", "Ratio")
    claims = [
        f"[{random('Samples'):,.0f} held-back random designs]",
        f"its 95% intervals cover {random('Coverage'):.1%}.",
        f"RMSE is {random('Against DoubleML'):.2f} of DoubleML's",
        f"they cover {real('Coverage'):.1%}, and the ratio is {real('Against DoubleML'):.2f}.",
        f"On the {ours('Data sets'):.0f} data sets",
        f"RMSE is {ours('RMSE'):.4f} and its intervals cover {ours('Coverage'):.1%}.",
        f"The best entry has {best('RMSE'):.4f} and {best('Coverage'):.1%},",
        f"the paper's estimator {paper('RMSE'):.3f} and {paper('Coverage'):.1%}.",
        f"All {cells[0]} cells",
        f"All {cells[2]} cells",
        f"take [{million:.1f} times]",
    ]
    readme = words((ROOT / "README.md").read_text("utf-8"))
    assert [claim for claim in claims if claim not in readme] == []
