"""Averaged tables and counts, and the warning of unrelated rows."""

import numpy as np
import pandas as pd
import pytest

from isoate._inference.metadata import FitMetadata
from isoate._results.pool import averaged, other_rows_findings, shared_metadata
from tests.small import sample_of, small_data


def test_tables_are_averaged_and_counts_stay_whole():
    tables = [pd.DataFrame({"n": [n], "mean": [n / 2], "name": [str(n)]}) for n in (3, 4, 7)]
    assert averaged(tables).iloc[0].tolist() == [5, pytest.approx(7 / 3), "3"]


def test_the_numbers_of_rows_are_averaged():
    analyses = [FitMetadata.of(sample_of(small_data(n)[0]), "", "ate", {}) for n in (40, 46)]
    counts = shared_metadata(analyses).counts
    assert (counts.given, counts.used) == (43, 43)


@pytest.mark.parametrize(("changed", "warns"), [(31, False), (32, True)])
def test_rows_seem_unrelated_at_three_quarters_of_chance(changed, warns):
    first = np.arange(100) < 30  # unrelated rows would differ in 42%
    found = other_rows_findings([first, first, first ^ (np.arange(100) < changed)])
    words = "32% of the rows between data sets 1 and 3"
    assert [words in each.printed for each in found] == [True] * warns
