import doctest
import re
import subprocess
import sys

import pytest
from matplotlib import pyplot

import isoate
from tests.support import ROOT, quietly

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
