import re
import shutil
import subprocess
from contextlib import suppress

import pandas as pd
import pytest

from isoate import ExportWarning, IsotonicMatching, Latex, OptionError, as_table, compare
from isoate._report import escape
from isoate.simulation import replicate
from isoate.simulation._layout import paper_table
from tests.support import BASIC, LALONDE, fit, quietly

SIGNS = '% & # $ ^ ~ \\ { } < > [ ] | * -- " a,b <i>'
AWKWARD = f"[=x_1] {SIGNS} Ñandú"
UNBROKEN = "WWWW_household_income_after_tax_" * 3 + "M" * 50


def compiled(folder, tables, size="10pt"):
    """Return the text of the PDF, once LaTeX finds that nothing sticks out."""
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("needs pdflatex and pdftotext")
    body = "".join(f"\\noindent\n{table}\\clearpage\n" for table in tables)
    packages = "booktabs,longtable" if "longtable" in body else "booktabs"
    (folder / "tables.tex").write_text(
        f"\\documentclass[{size}]{{article}}\\usepackage{{{packages}}}\\begin{{document}}\n"
        f"{body}\\end{{document}}",
        encoding="utf-8",
    )
    command = [
        "pdflatex",
        "-interaction=nonstopmode",
        "-halt-on-error",
        "-no-shell-escape",
        "tables",
    ]
    log = subprocess.run(command, cwd=folder, capture_output=True).stdout.decode(errors="replace")
    assert "Output written" in log, log[-1500:]
    assert not re.findall(r"Overfull.*|Float too large.*", log)
    text = subprocess.run(["pdftotext", "-raw", "tables.pdf", "-"], cwd=folder, capture_output=True)
    return text.stdout.decode()


@pytest.mark.parametrize("size", ["10pt", "11pt", "12pt"])
def test_every_table_compiles_and_fits(frame, lalonde, tmp_path, size):
    data = frame.assign(**{AWKWARD: frame.y, UNBROKEN: frame.x, "(a)": frame.age})
    with quietly():
        formula = f"Q({AWKWARD!r}) ~ t | Q({UNBROKEN!r}) + Q('(a)') + g"
        results = IsotonicMatching.from_formula(formula, data).fit(n_boot=10, rng=0)
    large, tiny = (fit(BASIC, frame.assign(y=frame.y * scale)) for scale in (-1e9, 1e-7))
    poor = fit(LALONDE, lalonde)
    texts = {"caption": AWKWARD + UNBROKEN, "notes": [AWKWARD, UNBROKEN], "label": "tab:a_1"}
    tables = [
        *(each.summary() for each in (results, large, tiny, poor)),
        *results.summary().tables,
        *(as_table(each.balance(), **texts) for each in (results, poor)),
        *(as_table(each.block_table()) for each in (results, large)),
        as_table(poor.overlap()),
        results.table_one({"g": AWKWARD}, median=True),
        poor.table_one(),
        as_table(results),
        as_table(poor.boundary_sensitivity()),
        compare({AWKWARD: results, UNBROKEN: large, "*": tiny}, labels={"ATE": AWKWARD}, **texts),
        compare([results] * 9, se="both", stars=True, extra_rows={"(z)": [SIGNS] * 9}),
        compare([large, tiny] * 2, intervals=True, stars=True),
        paper_table(replicate("one_to_many_mse", sizes=[100], n_samples=2), "one_to_many_mse"),
    ]
    sources = [table.as_latex(environment=e) for table in tables for e in ("tabular", "longtable")]
    for table in tables:
        with suppress(ExportWarning):  # raised here, and only for a float that is too tall
            sources.append(table.as_latex())
    assert len(sources) > 3 * len(tables) - 5
    text = compiled(tmp_path, sources, size)
    assert f"{results.params['ATE']:.3f}" in text


def test_signs_come_out_literally(tmp_path):
    table = as_table(pd.DataFrame({"a": [1]}), caption="95% of it", notes=SIGNS)
    text = compiled(tmp_path, [table.as_latex()])
    assert "95% of it" in text
    # The default fonts draw these two as accents.
    assert SIGNS.replace(" ", "") in "".join(text.split()).replace("ˆ", "^").replace("˜", "~")


def test_any_character_compiles(tmp_path):
    codes = [*range(0x500), *range(0x1E00, 0x1F00), *range(0x2000, 0x2270), 0x5E74, 0x1F600]
    characters = " ".join(map(chr, codes))
    assert "U+5E74" in compiled(tmp_path, [r"\raggedright " + escape.latex(characters)])
    with pytest.warns(ExportWarning, match="'年'"):
        as_table(pd.DataFrame({"年": [1]})).as_latex()


def test_raw_latex_is_by_opt_in_only(frame, tmp_path):
    results = fit(BASIC, frame)
    raw = Latex(r"$\hat\tau$", "tau")
    table = compare(
        {raw: results}, labels={"ATE": raw}, caption=raw, notes=raw, extra_rows={raw: [raw]}
    )
    assert table.as_latex(tmp_path / "t.tex").count(r"$\hat\tau$") == 6
    assert (tmp_path / "t.tex").read_text() == table.as_latex()
    assert "\\" not in table.as_html()
    assert r"\$\textbackslash{}hat" in compare([results], caption=raw.code).as_latex()
    with pytest.raises(OptionError, match="label is a key"):
        table.as_latex(label=r"x}\input{y")


def test_a_float_that_is_too_tall_warns():
    with pytest.warns(ExportWarning, match="longtable"):
        as_table(pd.DataFrame({"a": range(60)})).as_latex()
