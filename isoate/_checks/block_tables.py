"""Tables of the blocks, and of the effect under other end sizes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from isoate._calibration.influence import CalibratedMeans
from isoate._calibration.model import Calibration
from isoate._calibration.regression import OutcomeDesign, SearchedDesigns
from isoate._calibration.search import SearchedScore
from isoate._calibration.tilt import StartingWeights, with_thick_blocks
from isoate._data.sample import EstimationData, Outcome
from isoate._data.variables import Variable
from isoate._inference.covariance import standard_errors
from isoate._inference.units import has_pairs, sampling_units
from isoate._matching.blocks import find_match
from isoate._matching.influence import influence_of, paper_fit
from isoate._matching.options import PAPER_POWERS, end_sizes
from isoate._paper.blocks import floor_power
from isoate._records.rows import FitArrays
from isoate._records.score_rule import isotonic_design
from isoate._util.arrays import Floats, ratio
from isoate._util.types import Boundary
from isoate.exceptions import OverlapError

_HEADINGS = {
    "block": "Block",
    "stratum": "Exact stratum",
    "index_min": "Index from",
    "index_max": "Index to",
    "n_control": "Controls",
    "n_treated": "Treated",
    "score": "Score",
    "target_share": "Share",
    "effect": "Effect",
    "std_err": "Std. err.",
    "boundary": "Rule",
    "end_size": "End size",
    "n_blocks": "Blocks",
    "no_counterpart": "No match",
    "estimate": "Estimate",
}


def block_table(arrays: FitArrays) -> pd.DataFrame:
    """Describe each block; with an outcome, its effect too."""
    sample = arrays.sample
    own = arrays.block_rows
    fit = arrays.outcome
    blocks = own.of_row()
    size = 2 * len(own.shares)
    block_arms = 2 * blocks + sample.treated
    counts = np.bincount(block_arms, minlength=size).reshape(-1, 2)
    weight = np.bincount(block_arms, sample.weights, size).reshape(-1, 2)
    index = pd.Series(own.index()).groupby(blocks)
    table = {
        "index_min": index.min(),
        "index_max": index.max(),
        "n_control": counts[:, 0],
        "n_treated": counts[:, 1],
        "score": weight[:, 1] / weight.sum(axis=1),
        "target_share": own.shares,
    }
    if sample.exact:
        first = np.unique(blocks, return_index=True)[1]
        table = {"stratum": np.array(sample.exact.names)[sample.exact.of_row[first]], **table}
    notes = []
    if fit and fit.residuals and fit.block_means:
        shares = (1 if sample.weights is None else sample.weights) / weight.take(block_arms)
        columns = (
            np.diff(fit.block_means(), axis=1)[:, 0],
            _block_errors(arrays, fit.residuals(), shares),
        )
        table["effect"], table["std_err"] = np.where(counts.all(axis=1), columns, np.nan)
        notes.append("A block's standard error takes the blocks as given.")
    frame = pd.DataFrame(table).rename_axis("block")
    frame.attrs = {"notes": notes, "headings": _HEADINGS, "fixed": ["target_share"]}
    return frame


def _block_errors(arrays: FitArrays, residuals: Floats, shares: Floats) -> Floats:
    """Return the HC2 standard error of each block's difference in means.

    A row's leverage is its share of the weight in its block and arm, given in ``shares``.
    """
    sample = arrays.sample
    blocks = arrays.block_rows.of_row()
    errors = np.where(sample.treated, shares, -shares) * residuals
    if sample.clusters is None:
        variance = np.bincount(blocks, errors**2)
    else:
        totals = pd.Series(errors).groupby([blocks, sample.clusters]).sum()
        count = sample.units.count
        variance = (totals**2).groupby(level=0).sum().to_numpy() * (count / (count - 1))
    is_alone = shares > 1 - 1e-9
    leverage_correction = errors**2 * ratio(shares, 1 - shares)
    # A row alone in its block arm has no residual, so use the arm's pooled variance.
    for arm in (0, 1):
        own = sample.treated == arm
        has_residual = own & ~is_alone
        pooled = residuals[has_residual] ** 2 / (1 - shares[has_residual])
        leverage_correction[own & is_alone] = (
            pooled.mean() if len(pooled) else arrays.fitted.values[own].var(ddof=1)
        )
    return np.sqrt(variance + np.bincount(blocks, leverage_correction))


def boundary_sensitivity(arrays: FitArrays) -> pd.DataFrame:
    """Estimate again, with the same terms, under each end size."""
    sample = arrays.sample
    options = arrays.options
    held = arrays.fitted
    assert options is not None
    data = EstimationData.of(sample, isotonic_design(sample)[0])
    variables = [*sample.variables, *(Variable("", "", each) for each in held.indices)]
    of_score = SearchedScore.of(data, variables, held.score_terms).columns
    designs = [OutcomeDesign(data, variables, terms, of_score) for terms in held.terms]
    outcome = Outcome("", held.values)
    rules: dict[str, Boundary] = {
        f"N^({top}/{bottom})": lambda n, top=top, bottom=bottom: floor_power(n, top, bottom)  # type: ignore[misc]
        for top, bottom in PAPER_POWERS
    }
    rules["smaller-arm"] = "smaller-arm"
    rows = {}
    notes = []
    for name, boundary in rules.items():
        try:
            match = find_match(data, replace(options, boundary=boundary))
        except OverlapError as error:
            rows[name] = [np.nan] * 5
            notes.append(f"{name}: {error}")
            continue
        if designs:
            match = with_thick_blocks(match)
            start = StartingWeights.of_blocks(match)
            calibration = Calibration(
                start, [outcome], [SearchedDesigns(*designs)], keeps_blocks=not has_pairs(sample)
            )
            calibrated = CalibratedMeans(calibration, outcome, sampling_units(sample).of_row)
            means = calibrated.means
            influence = calibrated.influence()
        else:
            fit = paper_fit(match, outcome.centred, options.adjust)
            means = fit.means
            influence = influence_of(match, fit, sampling_units(sample))
        (std_err,) = standard_errors(influence, sample.units, np.array([[-1.0, 1.0]]))
        sizes = end_sizes(boundary, data)[1], len(match.weight), len(match.unmatched)
        rows[name] = [*sizes, means[1] - means[0], std_err]
    columns = ["end_size", "n_blocks", "no_counterpart", "estimate", "std_err"]
    frame = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("boundary")
    frame.attrs = {"notes": notes, "headings": _HEADINGS}
    return frame
