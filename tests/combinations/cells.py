"""Every pair of a question and an option, and of two options."""

import zlib
from itertools import combinations

import numpy as np

from tests.combinations.options import OPTIONS, can_be_typed, with_needs
from tests.combinations.questions import QUESTIONS, answer, true_values
from tests.combinations.refusals import refusals_of
from tests.support import quietly


def _seed(*names):
    return zlib.crc32(" ".join(names).encode())


def _cells():
    found = [(question,) for question in QUESTIONS]
    found += [(x, option) for x in QUESTIONS for option in OPTIONS if QUESTIONS[x].takes(option)]
    for pair in combinations(OPTIONS, 2):
        chosen = with_needs(*pair)
        takers = [name for name, question in QUESTIONS.items() if all(map(question.takes, pair))]
        if not (takers and can_be_typed(chosen)) or chosen in map(with_needs, pair):
            continue
        # Two options are tried on one question. It varies, so that many triples are tried too.
        takers = [name for name in takers if not refusals_of(name, chosen)] or takers
        found.append((takers[_seed(*pair) % len(takers)], *pair))
    return found


CELLS = _cells()


def words(cell):
    return ", ".join(cell)


def fitted(cell, n, sample):
    """Return the results on a cell's ``sample``-th sample, and their true values."""
    question, *options = cell
    chosen = with_needs(*options)
    with quietly():
        results = answer(question, chosen, n, np.random.default_rng([_seed(*cell), sample]))
    return results, true_values(question, chosen, results.params.index)
