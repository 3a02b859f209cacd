"""Nothing about one row or unit is left after remove_data(), and a file cannot harm its reader."""

import copy
import io
import pickle
import struct
from fractions import Fraction
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import isoate
from isoate._storage import envelope
from tests.kinds import every_kind, people
from tests.support import fit, quietly


def saved(results):
    file = io.BytesIO()
    results.save(file)
    return file.getvalue()


def planted(seed, row, value):
    """Every label that names one person starts with SECRET."""
    data = people(seed)
    data["x"] = data.x.mask(data.id == row, value)
    data["y"] = data.y.mask(data.id == row + 1, value + 1)
    levels = data.g.mask(data.id == row + 2, "SECRET doctor").mask(
        data.id == row + 3, "SECRET nurse"
    )
    data["g"] = pd.Categorical(levels, [*sorted(set(levels)), "SECRET withdrawn"])
    data["half"] = data.half.mask(data.id == row + 4, "SECRET clinic")
    data["ward"] = [f"SECRET ward {at % 25}" for at in data.id]
    data["family"] = [f"SECRET {at // 2}{' ' * (at == row)}" for at in data.id]
    return data.set_axis([f"SECRET patient {at}" for at in data.id])


@pytest.mark.parametrize("options", [{"groups": "family"}, {"exact": "ward"}], ids=str)
@settings(max_examples=2)
@given(seed=st.integers(0, 99), row=st.integers(1, 200), digits=st.integers(1001, 8999))
def test_no_planted_label_or_value_survives(options, seed, row, digits):
    value = 700 + digits / 1000 + 0.0004
    data = planted(seed, row, value)
    numbers = [value, value + 1, data.x.iloc[0]]  # the last is that of a cohort of one unit
    traces = [b"SECRET", *(f"{each:.6g}".encode() for each in numbers)]
    traces += [struct.pack(order + "d", each)[1:7] for each in numbers for order in "<>"]
    kinds = every_kind(data, **options)
    assert all(trace in saved(kinds["effect"]) for trace in traces[:2])
    for kind, results in kinds.items():
        with quietly():
            shared = isoate.load(io.BytesIO(saved(results))).remove_data()
        assert [trace for trace in traces if trace in saved(shared)] == [], kind
        np.testing.assert_array_equal(shared.conf_int(), results.conf_int())
        assert "SECRET" not in str(shared.summary(details=True))


class Call:
    def __init__(self, function, *arguments):
        self.reduced = function, arguments

    def __reduce__(self):
        return self.reduced


def test_a_files_code_is_not_run(tmp_path):
    with pytest.raises(isoate.StorageError, match="trusted=True"):
        isoate.load(io.BytesIO(pickle.dumps(Call(open, str(tmp_path / "ran"), "w"))))
    assert not (tmp_path / "ran").exists()


def test_the_mark_of_an_untrusted_file_survives(frame):
    results = fit("y ~ t | I(x**2) + age", frame)
    loaded = isoate.load(io.BytesIO(saved(results)))
    copies = [loaded, loaded.uncorrected, pickle.loads(pickle.dumps(loaded))]
    for each in [*copies, isoate.load(io.BytesIO(saved(loaded)), trusted=True)]:
        with pytest.raises(isoate.FormulaError, match="trusted=False forbids"):
            each.predict(frame)
    trusted = isoate.load(io.BytesIO(saved(results)), trusted=True)
    pd.testing.assert_series_equal(trusted.predict(frame), results.predict(frame))


def with_content(results, extra):
    """A well-formed file whose content holds one more value."""
    state = results.__getstate__()
    state["content"] = pickle.dumps(pickle.loads(state["content"]) | {"extra": extra}, 4)
    state["sha256"] = envelope._checksum(state)
    head = b"\x80\x04cisoate.results\nIsotonicMatchingResults\n)\x81"
    return head + pickle.dumps(state, 3)[2:-1] + b"b."


def nested(depth):
    value = []
    for _ in range(depth):
        value = [value, value]
    return value


@pytest.mark.parametrize(
    "extra",
    [
        Call(bytearray, 10**8),
        Call(set, range(10**7)),
        nested(24),
        {"range": (0, 10**8, 1)},
        {"dtype": "U10000000", "values": [""]},
    ],
    ids=["size", "range", "repeats", "index", "dtype"],
)
def test_a_file_cannot_ask_for_memory_that_it_does_not_hold(frame, extra):
    results = fit("y ~ t | x", frame).remove_data()
    assert isoate.load(io.BytesIO(with_content(results, None))).nobs == 400
    with pytest.raises(isoate.StorageError, match="more memory|builtins.range"):
        isoate.load(io.BytesIO(with_content(results, extra)))


def test_a_pickle_cannot_ask_for_a_huge_memo():
    with pytest.raises(isoate.StorageError, match="more memory"):
        isoate.load(io.BytesIO(b"\x80\x04Nr" + struct.pack("<I", 10**7) + b"."))


def test_ones_own_labels_open_without_trust(frame):
    labels = pd.Index([pd.Timestamp("2020-01-01"), pd.Timedelta(1), *range(398)], dtype=object)
    results = fit("y ~ t | x", frame.set_axis(labels))
    assert isoate.load(io.BytesIO(saved(results))).propensity.index.equals(labels)


def test_a_level_with_brackets_is_withheld():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(300, 2)), columns=["x", "y"])
    rows = rows.assign(t=rows.index % 2, site=np.where(rows.index < 4, "ward [3] Smith", "main"))
    shared = isoate.match("t ~ x + site", rows).effect("y", n_boot=0).remove_data()
    assert b"Smith" not in pickle.dumps(shared)


def test_a_rare_level_whose_rows_lack_the_outcome_stays_private(frame):
    frame.loc[:1, ["g", "y"]] = "SECRET", np.nan
    frame.loc[2:40, "y"] = np.nan
    with quietly():
        results = isoate.match("t ~ x + g", frame).effect("y", censoring=True, n_boot=0)
    assert b"SECRET" not in pickle.dumps(results.remove_data())


def test_every_kind_loses_its_rows_in_place_or_in_the_file_alone():
    data = people(0)
    for kind, results in every_kind(data.set_axis([f"SECRET {x}" for x in data.id])).items():
        whole = saved(results)
        file = io.BytesIO()
        results.save(file, remove_data=True)
        copy.deepcopy(results).remove_data()
        assert b"SECRET" not in file.getvalue() and saved(results) == whole, kind
        assert results.remove_data() is results
        assert b"SECRET" not in saved(results), kind
        assert set(vars(results)) == set(vars(isoate.load(io.BytesIO(file.getvalue())))), kind
        once = str(results.summary())
        assert str(results.remove_data().summary()) == once, kind


@pytest.mark.parametrize("is_inside", [False, True])
@pytest.mark.parametrize(
    ("names", "target"),
    [
        (b"cfractions\nFraction\n", Fraction),
        (b"cuuid\nUUID\n", UUID),
        (b"cpandas._libs.tslibs.nattype\n_nat_unpickle\n)R", pd.NaT),
    ],
    ids=["Fraction", "UUID", "NaT"],
)
def test_a_file_sets_state_on_nothing_that_is_shared(frame, names, target, is_inside):
    marks = names + b"N}Vmarker\nK\x01s\x86b0"  # sets the state (None, {"marker": 1}), and drops it
    state = fit("y ~ t | x", frame).__getstate__()
    state["content"] = marks * is_inside + state["content"]
    state["sha256"] = envelope._checksum(state)
    head = (
        b"\x80\x04" + marks * (not is_inside) + b"cisoate.results\nIsotonicMatchingResults\n)\x81"
    )
    with pytest.raises(isoate.StorageError):
        isoate.load(io.BytesIO(head + pickle.dumps(state, 3)[2:-1] + b"b."))
    assert not hasattr(target, "marker")


@pytest.mark.parametrize("zone", ["Europe/Berlin", "UTC", "+02:00"])
@pytest.mark.parametrize("kind", ["arrow", "object", "level"])
def test_times_in_a_zone_open_without_trust(frame, zone, kind):
    times = pd.date_range(
        "2020-10-20", periods=400, freq="h", tz="UTC"
    )  # across a change of clocks
    labels = pd.Index(times, dtype=pd.ArrowDtype(pa.timestamp("us", zone)))
    if kind == "object":
        labels = pd.Index(labels.tolist(), dtype=object)
    if kind == "level":
        labels = pd.MultiIndex.from_arrays([labels, frame.g])
    loaded = isoate.load(io.BytesIO(saved(fit("y ~ t | x", frame.set_axis(labels)))))
    assert list(map(str, loaded.propensity.index)) == list(map(str, labels))
