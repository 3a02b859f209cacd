"""Each subgroup's effects less the first subgroup's, in the cells that both have.

Both sides get the same weights, which are the later subgroup's cohort sizes. With its own weights
for each, a trend that they share would not cancel.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from isoate._inference.averages import Averages
from isoate._inference.estimate_set import Label
from isoate._questions.panel.averages import CellAverages
from isoate._util.arrays import Floats


def triple_differences(fits: Sequence[CellAverages]) -> Averages | None:
    """Compare the subgroups of each outcome; None if no two have a cell in common."""
    blocks = [each.cells_and_sizes() for each in fits]
    whole = Averages.side_by_side(blocks)
    starts = np.cumsum([0, *(len(each.labels) for each in blocks)])
    references: dict[str | None, int] = {}
    labels = []
    pairs = []  # of each comparison: both effects and the size in each cell, and the cells' weights
    for at, block in enumerate(blocks):
        own = block.labels[0]
        first = references.setdefault(own.outcome, at)
        cells = fits[at].treated_cells
        theirs = fits[first].treated_cells
        if first == at or not (shared := [each for each in cells if each in theirs]):
            continue
        places = starts[at] + np.array([cells.index(each) for each in shared])
        others = starts[first] + np.array([theirs.index(each) for each in shared])
        n_periods = Counter(cohort for cohort, _ in shared)
        weights = np.array([1 / n_periods[cohort] for cohort, _ in shared])
        pairs.append((places, others, places + len(cells), weights))
        labels.append(Label(f"{own.name} - {blocks[first].labels[0].name}", outcome=own.outcome))
    if not labels:
        return None
    center = whole.function(np.concatenate([each.values for each in fits]))

    def function(values: Floats) -> Floats:
        numbers = whole.function(values)
        found = []
        for places, others, sizes, weights in pairs:
            # A draw may lack all of the cohorts, and then keeps the sample's shares.
            own = weights * (numbers[..., sizes] + 1e-9 * center[sizes])
            gaps = numbers[..., places] - numbers[..., others]
            found.append((own * gaps).sum(axis=-1) / own.sum(axis=-1))
        return np.stack(found, axis=-1)

    slopes = np.zeros((len(labels), len(center)))
    for row, (places, others, sizes, weights) in zip(slopes, pairs, strict=True):
        total = weights @ center[sizes]
        gaps = center[places] - center[others]
        row[places] = weights * center[sizes] / total
        row[others] = -row[places]
        row[sizes] = weights * (gaps - row[places] @ gaps) / total
    return Averages(labels, function, slopes @ whole.jacobian)
