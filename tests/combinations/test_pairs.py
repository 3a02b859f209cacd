"""Each pair is within Monte Carlo error of its truth, or is refused with the reason.

A question with one option is always tried. Of two options, a seeded part is, unless the variable
ISOATE_ALL_PAIRS is set. `python -m tests.studies combinations` measures the coverage of all.
"""

import inspect
import os

import numpy as np
import pytest

import isoate
from tests.combinations.cells import CELLS, fitted, words
from tests.combinations.options import OPTIONS, with_needs
from tests.combinations.questions import EVERY_FIT, QUESTIONS, takes_draws
from tests.combinations.refusals import REFUSALS, refusals_of, table
from tests.support import ROOT

N_ROWS = 8000
ALPHA = 1e-6  # of each interval; so some 2,000 of them all hold in 99.8% of runs
SHARE_OF_PAIRS = 1.0 if os.environ.get("ISOATE_ALL_PAIRS") else 0.3

REFUSED = [cell for cell in CELLS if refusals_of(cell[0], with_needs(*cell[1:]))]
LOTS = np.random.default_rng(0).random(len(CELLS))
ANSWERED = [
    cell
    for cell, lot in zip(CELLS, LOTS, strict=True)
    if cell not in REFUSED and (len(cell) < 3 or lot < SHARE_OF_PAIRS)
]


@pytest.mark.parametrize("cell", ANSWERED, ids=words)
def test_a_pair_finds_its_truth(cell):
    results, truths = fitted(cell, N_ROWS, sample=0)
    assert truths
    intervals = results.conf_int(ALPHA)
    for name, truth in truths.items():
        lower, upper = intervals.loc[name]
        assert -np.inf < lower < truth < upper < np.inf, name


@pytest.mark.parametrize("cell", REFUSED, ids=words)
def test_a_pair_is_refused_with_its_reason(cell):
    reasons = "|".join(each.says for each in refusals_of(cell[0], with_needs(*cell[1:])))
    with pytest.raises(isoate.IsoateError, match=reasons):
        fitted(cell, 2000, sample=0)


def test_the_manual_prints_the_refusals_and_each_is_tried():
    assert (ROOT / "docs" / "measured" / "refusals.md").read_text("utf-8") == table()
    tried = {each for cell in REFUSED for each in refusals_of(cell[0], with_needs(*cell[1:]))}
    assert tried == set(REFUSALS)


def test_every_public_question_is_in_the_suite():
    public = [getattr(isoate, name) for name in isoate.__all__]
    classes = [each for each in public if inspect.isclass(each)]
    methods = [x for kind in classes for name, x in inspect.getmembers(kind) if name[0] != "_"]
    asked = {each.ask or each.build for each in EVERY_FIT.values()}
    assert set(filter(takes_draws, public + methods)) == asked


def test_every_public_option_is_in_the_suite():
    keywords = {key for each in QUESTIONS.values() for key in each.of_build | each.of_ask}
    tried = {key for each in (*QUESTIONS.values(), *OPTIONS.values()) for key in each.keywords}
    # These are no choices of the analysis. `test_neutral` shows that they change no figure.
    of_the_run = {"n_jobs", "progress", "checks", "eval_env"}
    always_given = {"self", "formula", "data", "endog", "treatment", "exog", "options", "rng"}
    assert keywords - tried == of_the_run | always_given
