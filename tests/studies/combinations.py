"""The coverage of every pair of a question and an option, and of two options.

Each cell gets a few samples. One whose coverage or bias is in any doubt then gets many new ones,
and is judged on those alone.
"""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from tests.combinations.cells import CELLS, fitted, words
from tests.combinations.options import with_needs
from tests.combinations.refusals import refusals_of
from tests.studies.tables import markdown

N_ROWS = 3000
FIRST = 12
SECOND = 150
DOUBTFUL = 0.8  # a cell that covers 0.95 falls below this in about one case in fifty
LEAST = 0.93


def measured(cell, samples):
    """Return, for each sample and estimate, whether it covers, and its error over its own s.e."""
    rows = []
    for sample in samples:
        results, truths = fitted(cell, N_ROWS, sample)
        names, truth = list(truths), np.array(list(truths.values()))
        lower, upper = results.conf_int().loc[names].to_numpy().T
        z = (results.params[names] - truth) / results.bse[names]
        rows.append([(lower < truth) & (truth < upper), z])
    return np.transpose(rows, (1, 0, 2)).astype(float)


def is_doubtful(covers, z):
    return covers.mean() < DOUBTFUL or np.abs(z.mean(axis=0)).max() * np.sqrt(len(z)) > 3


def run(cells, samples):
    return dict(zip(cells, Parallel()(delayed(measured)(x, samples) for x in cells), strict=True))


def combinations():
    cells = [cell for cell in CELLS if not refusals_of(cell[0], with_needs(*cell[1:]))]
    first = run(cells, range(1, 1 + FIRST))
    doubtful = [cell for cell in cells if is_doubtful(*first[cell])]
    return tables(first, run(doubtful, range(1 + FIRST, 1 + FIRST + SECOND)))


def tables(first, second):
    by_name = {"All": list(first)}
    for cell in first:
        for name in cell:
            by_name.setdefault(name, []).append(cell)
    pooled = {}
    for name, own in by_name.items():
        covers, z = (pd.Series([first[cell][at] for cell in own]) for at in (0, 1))
        pooled[name] = {
            "Cells": f"{len(own):,}",
            "Coverage": f"{covers.map(np.mean).mean():.3f}",
            "Error over s.e., RMS": f"{np.sqrt(z.map(lambda x: np.mean(x**2)).mean()):.2f}",
        }
    again = {}
    for cell, (covers, z) in second.items():
        is_short = covers.mean() < LEAST - 2 * np.sqrt(LEAST * (1 - LEAST) / len(covers))
        again[words(cell)] = {
            "Coverage": f"{covers.mean():.3f}",
            "Largest bias, in s.e.": f"{np.abs(z.mean(axis=0)).max():.2f}",
            "Falls short": "yes" if is_short else "no",
        }
    return f"{markdown(pooled, 'Question or option')}\n{markdown(again, 'Doubtful cell')}"
