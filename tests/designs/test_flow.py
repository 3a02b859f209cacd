"""The flow of participants, and subgroups of one variable at a time."""

import pickle

import numpy as np
import pandas as pd
import pytest

import isoate
from tests.support import quietly


def test_each_row_is_lost_once_and_the_counts_add_up(data):
    at = data.index
    data = data.assign(x=data.x.mask(at < 30), z=data.z.mask(at < 50), y=data.y.mask(at % 10 == 0))
    data["t"] = data.t.mask(at >= len(at) - 5)
    with quietly():
        matched = isoate.match("t ~ x + z", data, subset=at >= 10, trim=0.3)
    flow = pickle.loads(pickle.dumps(matched.flow("y", labels={"x": "age"})))
    table = flow.as_frame()
    assert table["Total"][1:5].to_dict() == {
        "Outside the subset": 10, "Missing t": 5, "Missing age": 20, "Missing z": 20,
    }  # fmt: skip
    assert table.loc["Missing z", "Treated"] == data.t[30:50].sum()
    assert table.loc["Trimmed or unmatched", "Total"] == matched.n_trimmed > 0
    pd.testing.assert_series_equal(
        table.iloc[0] - table.iloc[1:5].sum(), table.loc["In use"], check_names=False
    )
    kept = matched.matching_weights.index[matched.matching_weights > 0]
    totals = table["Total"]
    assert totals["With y"] + totals["Net loss on matching again"] == data.y[kept].count()
    with quietly():
        again = matched.effect("y", n_boot=0)
    assert totals["With y"] == np.count_nonzero(again.matching_weights)
    assert any("Missing age: 20" in each.get_text() for each in flow.plot().axes[0].texts)


def test_each_takes_the_variables_one_at_a_time(data):
    matched = isoate.match("t ~ x + z", data.assign(old=data.z > 0))
    run = {"at": 1, "n_boot": 0, "checks": False}
    found = pickle.loads(pickle.dumps(matched.survival("years", "dead", each=["g", "old"], **run)))
    for name in ("g", "old"):
        alone = matched.survival("years", "dead", by=name, **run)
        np.testing.assert_allclose(found.conf_int().loc[alone.params.index], alone.conf_int())
        assert found.test_equal(name).pvalue == pytest.approx(alone.test_equal().pvalue)
    ax = found.plot(labels={"old": "Age", "old[True]": "Over 60"}).axes[0]
    names = [each.get_text() for each in ax.get_yticklabels()]
    assert names[:2] == ["Overall", "g"] and names[-3:] == ["Age", "False", "Over 60"]
    assert ax.get_xlabel().startswith("Hazard ratio")
    assert f"{data.dead[data.t == 1].sum()}/{data.t.sum()}" in [x.get_text() for x in ax.texts]
