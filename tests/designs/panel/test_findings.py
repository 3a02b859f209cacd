"""The warnings on small cohorts, on each side of their limits."""

from types import SimpleNamespace as Stub

import pytest

from isoate._designs.panel.findings import size_findings


@pytest.mark.parametrize(
    ("sizes", "words"),
    [
        ([(30, 4.9), (30, 8)], "the cohort of 0, under 5 units"),
        ([(30, 5.1), (30, 5.2)], None),
        ([(30, 9.9)], "only 9.9 units"),
        ([(9.8, 20), (7, 20)], "only 9.8 units"),
        ([(10.1, 20), (7, 20)], None),
    ],
)
def test_cohorts_add_their_treated_units_but_share_their_controls(sizes, words):
    design = Stub(panel=Stub(cohort_name=str), clusters=None, noun="unit")
    effects = [
        Stub(cohort=cohort, event_time=time, compared=Stub(sizes=(2, 2) if time else own))
        for cohort, own in enumerate(sizes)
        for time in (-1, 0, 1)
    ]
    found = size_findings(design, effects, Stub(n_boot=0, checks=True))
    assert [words in each.printed for each in found] == [True] * bool(words)
