"""Count who was lost on the way from the rows given to each outcome."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from isoate._data.build import missing_by_column
from isoate._data.inputs import Expression, Inputs
from isoate._questions.study import Study
from isoate._records.rows import FitArrays
from isoate._util.arrays import Flags, Ints


def flow_counts(study: Study, outcomes: Sequence[Expression]) -> pd.DataFrame:
    """Return a row for each step and its variable, with the controls, the treated and the rest.

    A row that lacks several columns is lost at the first. Each outcome starts from the matched,
    and ends with the rows that its own match uses.
    """
    inputs = study.inputs
    arrays = study.weighting().arrays
    arms = _arms(inputs, arrays)
    rows = {}
    remaining = np.ones(len(arms), dtype=bool)

    def count(step: str, who: Flags, name: str = "") -> None:
        rows[step, name] = np.bincount(arms[who], minlength=3)

    def lose(step: str, who: Flags, name: str = "") -> None:
        count(step, who & remaining, name)
        remaining[who] = False

    def only(numbers: Ints) -> Flags:
        return np.bincount(numbers, minlength=len(arms)) > 0

    count("given", remaining)
    if inputs.subset is not None:
        lose("subset", ~only(inputs.subset))
    for name, gaps in missing_by_column(inputs).items():
        lose("missing", gaps, name)
    numbers = arrays.sample.rows.numbers
    lose("weightless", ~only(numbers))
    count("in use", remaining)
    lose("unmatched", only(numbers[arrays.weights() == 0]))
    count("matched", remaining)
    for each in outcomes:
        count("no outcome", remaining & each.gaps, each.name)
        own = study.weighting(list(each.columns.values())).arrays
        analysed = only(own.sample.rows.numbers[own.weights() > 0])
        change = 1 * (remaining & ~each.gaps) - analysed
        rows["rematched", each.name] = np.bincount(arms, change, 3).astype(int)
        count("analysed", analysed, each.name)
    return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows))


def _arms(inputs: Inputs, arrays: FitArrays) -> Ints:
    """Give each row 0 or 1, or 2 if its treatment is blank or of neither arm."""
    known = np.flatnonzero(~inputs.treatment.gaps)
    levels = np.full(len(inputs.index), -1)
    levels[known] = pd.factorize(inputs.treatment.on(known).values)[0]
    arm_of_level = np.full(levels.max() + 2, 2)
    arm_of_level[levels[arrays.sample.rows.numbers]] = arrays.sample.treated
    return arm_of_level[levels]
