import contextlib
import copy
import io
import os
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import isoate
from isoate import FormulaError, IsotonicMatching, StorageError
from isoate._storage import envelope
from tests.support import BASIC, fit, fit_arrays


def reloaded(results):
    return pickle.loads(pickle.dumps(results))


def test_a_new_process_gives_the_same_summary(frame, tmp_path):
    def bend(values):
        return np.tanh(values)

    model = IsotonicMatching.from_formula("y ~ t | bend(x) + g", frame, boundary=lambda n: 40)
    results = model.fit(n_boot=10)
    results.save(tmp_path / "fit.pickle")
    code = "import isoate; print(isoate.load('fit.pickle').summary())"
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert run.stdout == f"{results.summary()}\n", run.stderr


def test_predict_after_loading_needs_the_same_names(frame):
    def bend(values):
        return np.tanh(values)

    frame["day"] = pd.Timestamp("2020-01-01", tz="Europe/Paris") + pd.to_timedelta(
        frame.school, "D"
    )
    results = fit("y ~ t | bend(x) + bs(age, df=4) + g + day.dt.day", frame)
    loaded, new = reloaded(results), frame.tail(5)
    assert loaded.predict(new).equals(results.propensity.tail(5))
    assert copy.deepcopy(results).predict(new, eval_env={}).equals(results.propensity.tail(5))
    with pytest.raises(FormulaError, match=r"holds no functions.*bend\(\)"):
        loaded.predict(new, eval_env={})
    with pytest.raises(FormulaError, match="has changed"):
        loaded.predict(new, eval_env={"bend": np.sin})


def test_diagnostics_after_loading(frame):
    results = fit(BASIC, frame, weights="v", adjust="x")
    loaded = reloaded(results)
    assert loaded.boundary_sensitivity().equals(results.boundary_sensitivity())
    assert loaded.balance("I(x**2)").equals(results.balance("I(x**2)"))
    assert loaded.balance("v", frame).equals(results.balance("v"))
    with pytest.raises(FormulaError, match="data="):
        loaded.balance("v")


DAYS = pd.date_range("2020", periods=400)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(800, 0, -2, name="id"),
        pd.Index([f"r{i}" for i in range(400)]),
        pd.Index([None, *range(399)], dtype="Int64"),
        pd.Index([(i, "a") if i % 2 else i for i in range(400)], tupleize_cols=False),
        DAYS,
        DAYS.tz_localize("Asia/Tokyo"),
        DAYS.to_period("M"),
        pd.interval_range(0, 400),
        pd.CategoricalIndex(["b", "a"] * 200, ["b", "a"], ordered=True),
        pd.MultiIndex.from_arrays([DAYS, ["a", "b"] * 200], names=["day", None]),
    ],
)
def test_the_state_is_plain_and_keeps_any_index(frame, index):
    results = fit(BASIC, frame.set_axis(index))
    pd.testing.assert_series_equal(
        reloaded(results).propensity, results.propensity, check_freq=False
    )
    named = {
        arg for op, arg, _ in pickletools.genops(pickle.dumps(results, 3)) if op.name == "GLOBAL"
    }
    assert named == {"isoate._results.effects IsotonicMatchingResults"}


def test_files_that_cannot_be_opened_say_why(frame, tmp_path, monkeypatch):
    results, path = fit_arrays(frame.y, frame.t, frame.x), tmp_path / "fit.pickle"
    whole = pickle.dumps(results)
    with monkeypatch.context() as patch:
        patch.setattr(envelope, "FORMAT_VERSION", 99)
        newer = pickle.dumps(results)
    cases = {
        newer: "format version 99 by a newer isoate",
        whole.replace(b"IsotonicMatchingResults", b"IsotonicMatchingNewKind"): "newer isoate",
        whole[:500]: "damaged",
        pickle.dumps([1]): "holds a list",
    }
    for content, message in cases.items():
        path.write_bytes(content)
        with pytest.raises(StorageError, match=message):
            isoate.load(path)


def test_a_failed_write_leaves_the_old_file(frame, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    path = tmp_path / "fit.pickle"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit(BASIC, frame).save(path)
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_model_survives_pickle(frame):
    model = IsotonicMatching.from_formula(BASIC, frame)
    assert reloaded(model).fit(n_boot=0).predict(frame).equals(model.fit(n_boot=0).propensity)


def test_no_changed_bit_gives_another_result(frame):
    results = fit_arrays(frame.y[:40], frame.t[:40], frame.x[:40])
    whole = pickle.dumps(results)
    ends = [*range(130), *range(len(whole) - 90, len(whole))]
    for position in [*ends, *range(130, len(whole), 53)]:
        damaged = bytearray(whole)
        damaged[position] ^= 0x10
        with contextlib.suppress(StorageError):
            assert isoate.load(io.BytesIO(damaged)).params.equals(results.params)
    value = whole.index(results.params.to_numpy().tobytes())
    with pytest.raises(StorageError, match="checksum"):
        isoate.load(io.BytesIO(whole[:value] + b"\1" + whole[value + 1 :]))


def test_a_result_without_its_rows_keeps_its_tables_and_no_row(frame):
    frame = frame.set_axis([f"person{i}" for i in range(400)])
    frame.loc["person7", "x"] = 123.456789
    results = fit(BASIC, frame, flexible=True, weights="v")
    assert "person7" in str(results.summary())
    content = pickle.dumps(copy.copy(results).remove_data())
    private = [b"person", b"123.457", *(frame[name].to_numpy()[5:6].tobytes() for name in "xyv")]
    assert not any(each in content for each in private)
    shared = pickle.loads(content)
    assert shared.summary().as_frame().equals(results.summary().as_frame())
    assert shared.balance().equals(results.balance()) and shared.overlap().equals(results.overlap())
    assert len(shared.warnings) == len(results.warnings) and len(results.propensity) == 400
    assert isoate.compare([shared]).as_frame().equals(isoate.compare([results]).as_frame())
    for ask in (lambda: shared.propensity, shared.block_table, lambda: shared.model.endog):
        with pytest.raises(isoate.OptionError, match="remove_data"):
            ask()


def test_a_warning_has_a_cause_and_a_remedy_that_survive_saving(tmp_path):
    design = isoate.simulation.DESIGNS["product"]
    results = fit(design.formula, design.sample(1000, rng=0), flexible=False)
    results.save(tmp_path / "fit.pickle")
    for each in (results, isoate.load(tmp_path / "fit.pickle")):
        (warning,) = each.warnings
        assert str(warning) == f"{warning.cause} {warning.remedy}"
        assert warning.remedy.startswith("Use the corrected estimate")
        assert "Leave out" not in each.summary().as_latex()
