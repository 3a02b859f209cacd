"""Tell a table of events and person-time by cell from rows that are people.

Such a table has each combination of covariates once in each arm, however many people it holds. A
match of its rows then finds nothing to adjust for, while the person-time is still confounded.
"""

import numpy as np
import pandas as pd
from scipy import special

from isoate._data.sample import Outcome, Sample
from isoate._util.arrays import Floats, Ints, ratio
from isoate.exceptions import DataError

_IN_EVEN_CELLS = 0.5  # of the rows; a table lacks the cells that hold nobody
_UNEQUAL = 0.03  # the share of an arm's person-time that is at other values than the other arm's
_EVENTS_OF_A_GROUP = 3.0  # in an average row; few people have so many
_LEVEL = 1e-4


def refuse_table_of_cells(sample: Sample, events: Outcome, time: Outcome) -> None:
    """Refuse rows that seem to be cells, if the arms' person-time differs in some covariate."""
    if events.values.max() < 2 or not sample.variables or not time.values.any():
        return
    values = pd.DataFrame([variable.values for variable in sample.variables]).T
    cells = values.groupby(list(values)).ngroup().to_numpy()
    sizes = np.bincount(2 * cells + sample.treated, minlength=2 * cells.max() + 2).reshape(-1, 2)
    if np.mean((sizes[:, 0] == sizes[:, 1])[cells]) < _IN_EVEN_CELLS:
        return
    by_arm = np.array([~sample.treated, sample.treated]) * time.values
    gaps = np.diff(ratio(by_arm, by_arm.sum(axis=1, keepdims=True)), axis=0)[0]
    are_groups = events.values.mean() >= _EVENTS_OF_A_GROUP
    for variable in sample.variables:
        if _differs(pd.factorize(variable.values)[0], cells, gaps, are_groups):
            raise DataError(
                f"rates() takes a row for each person; these look like cells of a table, in which "
                f"the arms' person-time differs by {variable.name!r}. For the directly "
                f"standardised rates, match with weights={time.name!r}, and call "
                f"effect('I({events.name} / {time.name})') and its ratios()."
            )


def _differs(levels: Ints, cells: Ints, gaps: Floats, are_groups: bool) -> bool:
    """Tell whether the rows' signed shares of person-time leave the arms unequal in some levels.

    Matched pairs of people have even cells too, and differ by chance. So unless the rows
    ``are_groups``, the gaps must be beyond those of cells that each favour an arm at random.
    """
    by_level = np.bincount(levels, gaps)
    if np.abs(by_level).sum() / 2 < _UNEQUAL:
        return False
    variances = np.bincount(levels, gaps * np.bincount(cells, gaps)[cells])
    return are_groups or special.chdtrc(len(by_level), ratio(by_level**2, variances).sum()) < _LEVEL
