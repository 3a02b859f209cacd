import sys

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest

from isoate import OptionError, as_table, compare
from tests.support import BASIC, fit


@pytest.fixture
def results(frame):
    return fit(BASIC, frame.assign(y=-frame.y))


def word(table, folder):
    table.as_docx(folder / "t.docx")
    return docx.Document(folder / "t.docx")


def sheet(table, folder):
    table.as_xlsx(folder / "t.xlsx")
    return openpyxl.load_workbook(folder / "t.xlsx").active


def texts(table):
    return [[cell.text for cell in row.cells] for row in table.rows]


def test_word_has_three_rules_real_minus_signs_and_a_repeating_header(results, tmp_path):
    document = word(compare({"a-b": results}, stars=True, caption="Title", notes="Mine"), tmp_path)
    (table,) = document.tables
    assert texts(table)[:3] == [
        ["", "a-b"],
        ["ATE", f"−{-results.params['ATE']:.3f}***"],
        ["", f"({results.bse['ATE']:.3f})"],
    ]
    rules = [
        [e.tag.split("}")[1] for e in r._tr.xpath("w:tc[1]//w:tcBorders/*")] for r in table.rows
    ]
    assert rules == [["top", "bottom"], *[[]] * (len(rules) - 2), ["bottom"]]
    assert table.rows[0]._tr.xpath("w:trPr/w:tblHeader")
    assert (document.paragraphs[0].text, document.paragraphs[-1].text) == ("Title", "Mine")


def test_a_wide_table_continues_within_the_page(tmp_path):
    frame = pd.DataFrame(np.arange(40).reshape(2, 20) * 1000.5)
    tables = word(as_table(frame), tmp_path).tables
    assert [cell for t in tables for cell in texts(t)[2][1:]] == [f"{v:.3f}" for v in frame.loc[1]]
    assert all(sum(column.width.pt for column in t.columns) < 469 for t in tables)


def test_a_summary_gives_word_the_print_table_and_excel_every_panel(results, tmp_path):
    summary = results.summary()
    (table,) = word(summary, tmp_path).tables
    assert texts(table)[0][1:] == list(summary.as_frame().columns)
    labels = {cell.value for cell in sheet(summary, tmp_path)["A"]}
    assert {"Rows given", "Raw difference", "Balance and overlap"} <= labels


def test_excel_holds_each_number_in_full(results, tmp_path):
    names = ["ATE", "POM0"]
    cells = sheet(compare([results], params=names, stars=True), tmp_path)["B"][1:5]
    assert [c.value for c in cells] == [v[n] for n in names for v in (results.params, results.bse)]
    assert cells[0].number_format == '0.000"***";-0.000"***"'
    assert cells[1].number_format.startswith('"("0.000")"')
    cells = sheet(compare([results], intervals=True), tmp_path)["B"][2:4]
    assert [c.value for c in cells] == pytest.approx(results.conf_int().loc["ATE"].tolist(), 1e-14)


def test_excel_formats_show_what_the_table_shows(tmp_path):
    frame = pd.DataFrame({"n": [12345], "tiny": [1e-7], "zero": [-1e-7], "inf": [np.inf]})
    frame.attrs["fixed"] = ["zero"]
    cells = sheet(as_table(frame), tmp_path)[2][1:]
    assert [cell.value for cell in cells] == [12345, 1e-7, -1e-7, "inf"]
    formats = ["#,##0;-#,##0", "0.000E+00;-0.000E+00", "0.000;0.000", "@"]
    assert [cell.number_format for cell in cells] == formats


@pytest.mark.parametrize("text", ["=1+1", "+a", "-1", "@x", "#N/A", "<w:p>&", "a\x00\x0bb\uffff"])
def test_text_stays_text(tmp_path, text):
    table = as_table(pd.DataFrame({text: [text]}, [text]), caption=text, notes=text)
    clean = "a  b\ufffd" if "\x00" in text else text
    cells = [cell for row in sheet(table, tmp_path).rows for cell in row if cell.value]
    assert [(cell.value, cell.data_type) for cell in cells] == [(clean, "s")] * 5
    assert texts(word(table, tmp_path).tables[0]) == [["", clean], [clean, clean]]


@pytest.mark.parametrize(("module", "suffix"), [("docx", "docx"), ("openpyxl", "xlsx")])
def test_a_missing_library_gives_the_command(results, tmp_path, monkeypatch, module, suffix):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r'pip install "isoate\[office\]"'):
        getattr(results.summary(), f"as_{suffix}")(tmp_path / f"t.{suffix}")


@pytest.mark.parametrize(
    ("method", "name", "right"),
    [
        ("as_html", "t.docx", "as_docx"), ("as_csv", "t.XLSX", "as_xlsx"),
        ("as_text", "t.tex", "as_latex"), ("as_latex", "t.md", "as_markdown"),
        ("as_docx", "t.html", "as_html"), ("as_xlsx", "t.csv", "as_csv"),
        ("as_xlsx", "t.xls", "as_xlsx"), ("as_markdown", "t.rtf", "as_docx"),
    ],
)  # fmt: skip
def test_the_suffix_of_another_format_is_refused(tmp_path, method, name, right):
    with pytest.raises(OptionError, match=rf"(Use|nearest is) {right}\(\)"):
        getattr(as_table(pd.DataFrame([1])), method)(tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_only_the_frames_maker_sets_headings_and_formats():
    frame = pd.DataFrame({"my_share": [1e-7], "n": [1e-7]}).rename_axis("arm")
    frame.attrs["notes"] = []
    lines = as_table(frame).as_markdown().splitlines()
    assert lines[::2] == [r"| arm | my\_share | n |", "| 0 | 1.000e-07 | 1.000e-07 |"]
    frame.attrs |= {"headings": {"arm": "Arm", "n": "Rows", "gone": "x"}, "fixed": ["n"]}
    lines = as_table(frame).as_markdown().splitlines()
    assert lines[::2] == [r"| Arm | my\_share | Rows |", "| 0 | 1.000e-07 | 0.000 |"]
    frame.attrs["fixed"] = "n"
    with pytest.raises(OptionError, match="must be a list of columns"):
        as_table(frame)
