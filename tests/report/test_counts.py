"""Figures that a table computes for itself."""

import re

import pytest

import isoate
from tests.support import fit, quietly


def test_a_summary_counts_the_rows_that_were_dropped(frame):
    results = fit("y ~ t | x", frame.assign(x=frame.x.mask(frame.index < 7)))
    assert re.search(r"Rows dropped:? +7\b", str(results.summary()))


def test_the_first_stages_f_is_its_t_squared(frame):
    frame["took"] = frame.t * (frame.age > 35)
    with quietly():
        results = isoate.LATE("y ~ took | x", frame, instrument="t").fit(n_boot=0)
    (row,) = (x for x in str(isoate.compare({"IV": results})).splitlines() if "stage F" in x)
    assert float(row.split()[-1]) == pytest.approx(results.tvalues["First stage"] ** 2, abs=0.06)


def test_the_shares_of_the_variance_are_its_parts_over_the_total(frame):
    results = fit("y ~ t | x + age", frame, flexible=False)
    variance = results.variance_components["variance"]
    lines = str(results.summary(details=True)).splitlines()
    row = next(x for x in lines if "(m+M)^2" in x.replace(" ", ""))
    shown = float(row.split()[-1].rstrip("%")) / (100 if row.endswith("%") else 1)
    assert shown == pytest.approx(variance["(m+M)^2"] / variance["total"], abs=0.006)
