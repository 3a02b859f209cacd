"""Detect data aggregated to cells of events and person-time, which `rates` cannot use.

Such a table has each covariate pattern once in each arm, however many people it holds. Its rows
look balanced, so the match adjusts for nothing, while the person-time is still confounded.
"""

import numpy as np
import pandas as pd
from scipy import special

from isoate._data.sample import Outcome, Sample
from isoate._util.arrays import Floats, ratio
from isoate.exceptions import DataError

_UNEQUAL = 0.1  # the usual limit of a standardised difference
_EVENTS_OF_A_GROUP = 3.0  # a mean count per row that individuals seldom reach
_FEWEST_TO_TEST = 40  # with fewer rows of such groups, a test would miss most tables
_LEVEL = 0.001
_IN_EVEN_CELLS = 0.5  # share of the rows; it is below 1 since tables omit empty cells


def refuse_table_of_cells(sample: Sample, weights: Floats, events: Outcome, time: Outcome) -> None:
    """Refuse rows that seem to be cells, if their matched person-time differs."""
    if events.values.max() < 2 or not sample.design.names or not time.values.any():
        return
    are_groups = events.values.mean() >= _EVENTS_OF_A_GROUP
    if not (are_groups or _has_even_cells(sample)):
        return
    design = sample.design
    by_time = _mean_differences(sample, weights * time.values)
    excess = np.abs(by_time - _mean_differences(sample, weights))
    for at in np.flatnonzero(excess > _UNEQUAL).tolist():
        is_sure = are_groups and sample.n_rows < _FEWEST_TO_TEST
        if is_sure or _interaction_p_value(sample, at, time) < _LEVEL / len(excess):
            raise DataError(
                f"rates() takes a row for each person; these look like cells of a table, in which "
                f"the arms' person-time differs by {design.names[at]!r}. For the directly "
                f"standardised rates, match with weights={time.name!r}, and call "
                f"effect('I({events.name} / {time.name})') and its ratios(). If the rows are "
                "people, pass checks=False."
            )


def _has_even_cells(sample: Sample) -> bool:
    """Tell whether most rows are in covariate patterns with |n1 - n0| <= sqrt(n) / 2."""
    values = pd.DataFrame([variable.values for variable in sample.variables]).T
    cells = values.groupby(list(values)).ngroup().to_numpy()
    gaps = np.bincount(cells, np.where(sample.treated, 1, -1))
    is_even = np.abs(gaps) <= np.sqrt(np.bincount(cells)) / 2
    return bool(is_even[cells].mean() >= _IN_EVEN_CELLS)


def _mean_differences(sample: Sample, weights: Floats) -> Floats:
    """Return each column's weighted difference between the arms, in standard deviations."""
    by_arm = np.array([~sample.treated, sample.treated]) * weights
    control, treated = ratio(by_arm, by_arm.sum(axis=1, keepdims=True)) @ sample.design.columns.T
    return (treated - control) / sample.design.basis.spread


def _interaction_p_value(sample: Sample, column: int, time: Outcome) -> float:
    """Return the t test's p-value for treatment x column, in a regression of log time."""
    has_time = time.values > 0
    columns = sample.design.basis.whiten(sample.design.columns)
    centred = sample.design.columns[column] - sample.design.basis.center[column]
    others = np.vstack([np.ones(sample.n_rows), sample.treated, columns]).T[has_time]
    pair = np.column_stack([np.log(time.values[has_time]), (centred * sample.treated)[has_time]])
    logs, product = (pair - others @ np.linalg.lstsq(others, pair, rcond=None)[0]).T
    explained = ratio((logs @ product) ** 2, np.array((logs @ logs) * (product @ product)))
    df = max(len(others) - others.shape[1] - 1, 1)
    return float(special.betainc(df / 2, 0.5, max(1 - explained, 0.0)))
