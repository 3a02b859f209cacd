"""Tables of the blocks, and of the effect under other end sizes."""

import numpy as np
import pandas as pd

from isoate._data.sample import Sample
from isoate._estimation.effect import ratio, reported
from isoate._estimation.ends import PAPER_POWERS, Boundary, floor_power
from isoate._estimation.estimator import Options, estimate
from isoate._estimation.index import find_index
from isoate._estimation.problem import Problem
from isoate._inference.index_terms import standard_error
from isoate._inference.influence import small_sample_terms
from isoate._inference.record import IsotonicDetails, Partition
from isoate._util.arrays import Floats
from isoate.exceptions import OverlapError


def block_table(sample: Sample, partition: Partition) -> pd.DataFrame:
    """Describe each block."""
    problem, size = Problem.of(sample), partition.means.size
    strata = 2 * partition.labels + sample.treated
    counts = np.bincount(strata, minlength=size).reshape(-1, 2)
    weight = problem.totals(strata, size).reshape(-1, 2)
    index = pd.Series(partition.index_values).groupby(partition.labels)
    means = np.where(counts > 0, partition.means, np.nan)

    errors = problem.weigh(partition.residuals) / weight.take(strata)
    variance = _summed_squares(sample, partition, np.where(sample.treated, errors, -errors))
    small = small_sample_terms(problem, strata, weight, partition.residuals)
    variance += ratio(small, weight**2).sum(axis=1)
    table = {
        "index_min": index.min(),
        "index_max": index.max(),
        "n_control": counts[:, 0],
        "n_treated": counts[:, 1],
        "score": weight[:, 1] / weight.sum(axis=1),
        "target_share": partition.shares,
        "effect": means[:, 1] - means[:, 0],
        "std_err": np.where(counts.all(axis=1), np.sqrt(variance), np.nan),
    }
    frame = pd.DataFrame(table).rename_axis("block")
    frame.attrs["notes"] = ["A block's standard error takes the blocks as given."]
    return frame


def _summed_squares(sample: Sample, partition: Partition, errors: Floats) -> Floats:
    if sample.clusters is None:
        return np.bincount(partition.labels, errors**2)
    totals = pd.Series(errors).groupby([partition.labels, sample.clusters]).sum()
    count = sample.clusters.max() + 1
    return (totals**2).groupby(level=0).sum().to_numpy() * (count / (count - 1))


def boundary_sensitivity(sample: Sample, estimand: str, details: IsotonicDetails) -> pd.DataFrame:
    """Estimate again, along the same index, with each end size."""
    problem = Problem.of(sample)
    index = find_index(problem)
    rules: dict[str, Boundary] = {
        f"N^({top}/{bottom})": floor_power(sample.n_rows, top, bottom)
        for top, bottom in PAPER_POWERS
    }
    rows, notes = {}, []
    for name, boundary in {**rules, "smaller-arm": "smaller-arm"}.items():
        options = Options(estimand, boundary, details.no_overlap, details.adjust)
        try:
            found = estimate(problem, options, index)
        except OverlapError as error:
            rows[name] = [np.nan] * 5
            notes.append(f"{name}: {error}")
            continue
        rows[name] = [
            found.end_size,
            len(found.effect.weight),
            len(found.blocks.unmatched),
            reported(problem, found.effect.potential_means)[0],
            standard_error(problem, found, sample.clusters),
        ]
    columns = ["end_size", "n_blocks", "no_counterpart", "estimate", "std_err"]
    frame = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("boundary")
    frame.attrs["notes"] = notes
    return frame
