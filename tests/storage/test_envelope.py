"""Files that are read-only, text that a format cannot hold, and pickles from someone else."""

import io
import os
import pickle
import uuid
import zipfile
from pathlib import Path

import openpyxl
import pytest

import isoate
from isoate._storage import envelope

pytestmark = pytest.mark.usefixtures("without_warnings")

PINS = sorted((Path(__file__).parents[1] / "promises").glob("version*/*.pickle"))


@pytest.fixture
def results(data):
    return isoate.IsotonicMatching.from_formula("y ~ t | x + I(z**2)", data).fit(n_boot=0)


@pytest.mark.parametrize("locked", ["file", "folder"])
def test_what_is_read_only_is_left_alone(results, tmp_path, monkeypatch, locked):
    (path := tmp_path / "fit.pickle").write_text("old")
    # Root may write anywhere, so the system's answer is what is replaced.
    closed = (path if locked == "file" else tmp_path).resolve()
    monkeypatch.setattr(os, "access", lambda each, _: each != closed)
    with pytest.raises(PermissionError, match=r"fit\.pickle"):
        results.save(path)
    assert path.read_text() == "old"


def test_excel_keeps_text_that_looks_like_its_escapes(results, tmp_path):
    isoate.compare({"inc_x1000_usd": results}).as_xlsx(path := tmp_path / "a.xlsx")
    with zipfile.ZipFile(path) as book:
        assert any(b"inc_x005F_x1000_usd" in book.read(name) for name in book.namelist())


@pytest.mark.parametrize(
    ("method", "text", "words"),
    [
        ("as_xlsx", "a" * 40_000, "32,767"),
        ("as_xlsx", "\udce9", "DCE9"),
        ("as_csv", "\udce9", "DCE9"),
    ],
    ids=["long", "excel", "csv"],
)
def test_lost_text_warns(results, tmp_path, method, text, words):
    with pytest.warns(isoate.ExportWarning, match=words):
        getattr(isoate.compare(results, notes=text), method)(tmp_path / "table")


def test_every_saved_result_opens_without_trust():
    opened = 0
    for path in PINS:
        if path.stem in ("summary", "table"):  # not results, and they need NumPy 2 to open
            continue
        if isinstance(trusted := pickle.loads(path.read_bytes()), isoate.Estimates):
            assert str(isoate.load(path, trusted=False).summary()) == str(trusted.summary())
            opened += 1
    assert opened > 20


@pytest.mark.parametrize("is_inside", [False, True])
def test_an_untrusted_file_runs_nothing(results, tmp_path, monkeypatch, is_inside):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    if is_inside:
        state = envelope.seal({"estimates": MakesFolder()})
        monkeypatch.setattr(isoate.Estimates, "__getstate__", lambda _: state)
    content = pickle.dumps(results if is_inside else MakesFolder())
    with pytest.raises(isoate.StorageError, match="mkdir"):
        isoate.load(io.BytesIO(content), trusted=False)
    assert not (tmp_path / "made").exists()


def test_an_untrusted_formula_is_not_run(results, data):
    loaded = isoate.load(io.BytesIO(pickle.dumps(results)), trusted=False)
    with pytest.raises(isoate.FormulaError, match="trusted=False"):
        loaded.predict(data)


def test_rows_labelled_by_uuid_open_without_trust(data):
    data.index = [uuid.UUID(int=each) for each in data.index]
    results = isoate.match("t ~ x", data).effect("y", n_boot=0)
    loaded = isoate.load(io.BytesIO(pickle.dumps(results)), trusted=False)
    assert loaded.propensity.index.equals(data.index)


def test_a_workbook_that_cannot_be_written_is_an_os_error(results, tmp_path, monkeypatch):
    class SerialisationError(Exception):
        """What lxml raises on a full disk."""

    def fail(*_):
        raise SerialisationError("IO_ENOSPC")

    monkeypatch.setattr(openpyxl.Workbook, "save", fail)
    with pytest.raises(OSError, match="ENOSPC"):
        isoate.compare(results).as_xlsx(tmp_path / "table.xlsx")
    assert not list(tmp_path.iterdir())
