"""The manual's new question and new method are each one file, and pass with only a public name."""

import numpy as np
import pytest

from docs.examples.new_method import PROBIT
from docs.examples.new_question import share
from isoate import MatchedSample, OptionError
from isoate._designs.matched_sample import METHODS
from isoate._designs.questions import MatchQuestions
from tests.combinations import cells
from tests.combinations.options import OPTIONS, Option, with_needs
from tests.combinations.questions import EVERY_FIT, QUESTIONS, of_a_match
from tests.combinations.refusals import foreign_options, refusals_of
from tests.combinations.test_pairs import ALPHA

N_ROWS = 2000


def true_share(rows, weights):
    control, treated = (np.average(rows[f"sick{arm}"], weights=weights) for arm in (0, 1))
    return {"Share": 1 - control / treated}


@pytest.fixture(autouse=True)
def named(monkeypatch):
    monkeypatch.setitem(METHODS, "probit", PROBIT)
    monkeypatch.setattr(MatchQuestions, "share", share, raising=False)
    monkeypatch.setitem(OPTIONS, "method='probit'", Option({"method": "probit"}))
    monkeypatch.setitem(
        QUESTIONS, "share()", of_a_match(MatchedSample.share, true_share, outcome="sick")
    )
    monkeypatch.setitem(EVERY_FIT, "share()", QUESTIONS["share()"])


def assert_finds_its_truth(cell):
    results, truths = cells.fitted(cell, N_ROWS, sample=0)
    assert truths
    intervals = results.conf_int(ALPHA)
    for name, truth in truths.items():
        assert intervals.loc[name, 0] < truth < intervals.loc[name, 1], (cell, name)


def test_the_new_question_works_with_every_option():
    for option in filter(QUESTIONS["share()"].takes, OPTIONS):
        assert not refusals_of("share()", with_needs(option))
        assert_finds_its_truth(("share()", option))


def test_the_new_method_answers_every_question():
    for name, question in QUESTIONS.items():
        if question.takes("method='probit'"):
            assert_finds_its_truth((name, "method='probit'"))


def test_the_new_method_refuses_the_options_that_it_does_not_declare():
    refusal = foreign_options("probit")
    assert {"exact", "score", "boundary"} <= set(refusal.those)
    for option in refusal.those:
        with pytest.raises(OptionError, match=refusal.says):
            cells.fitted(("effect()", "method='probit'", option), 300, sample=0)
