import numpy as np
import pytest

from isoate._matching.joining import starts_after_joining


def joined_slowly(rows, weight, fewest):
    starts = list(range(len(rows)))
    while len(starts) > 1:
        counts, totals = np.add.reduceat(rows, starts), np.add.reduceat(weight, starts)
        thin = np.where(counts < fewest, counts, np.inf).min(axis=1)
        if np.isinf(thin).all():
            break
        steps = [np.inf, *np.abs(np.diff(totals[:, 1] / totals.sum(axis=1))), np.inf]
        borders = [k + side for k in np.flatnonzero(thin == thin.min()) for side in (0, 1)]
        del starts[min(borders, key=steps.__getitem__)]
    return starts


@pytest.mark.parametrize("fewest", [(4, 4), (5, 0), (8, 7)])
def test_the_thinnest_block_joins_the_neighbour_with_the_nearer_score(fewest):
    rng, runs, fewest = np.random.default_rng(0), np.repeat([0, 1, 2], [7, 2, 4]), np.array(fewest)
    for _ in range(20):
        rows = 1.0 * rng.integers(1, 10, (13, 2))
        weight = rows * rng.uniform(0.5, 2, (13, 2))
        expected = [
            first + start
            for first, end in ((0, 7), (7, 9), (9, 13))
            for start in joined_slowly(rows[first:end], weight[first:end], fewest)
        ]
        assert starts_after_joining(rows, weight, runs, fewest).tolist() == expected
