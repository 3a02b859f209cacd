"""A user's own function of the rows and their matching weights."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from isoate._designs.match_base import MatchBase
from isoate._inference.bootstrap import DrawError
from isoate._inference.estimate_set import Label
from isoate._inference.options import FitOptions
from isoate._inference.transforms import named_numbers
from isoate._results.estimates import Estimates
from isoate._util.arrays import Floats
from isoate._util.findings import Finding, listed, shown
from isoate._util.options import check_flag, suggests_keywords
from isoate._util.types import CovType, Seed
from isoate._weighting.estimate import estimate
from isoate._weighting.parts import DrawnWeights, weights_part, without_regression
from isoate._weighting.study import Study
from isoate.exceptions import OptionError

UserStatistic = Callable[[pd.DataFrame, pd.Series], object]


@suggests_keywords
def bootstrap(
    self: MatchBase,
    statistic: UserStatistic,
    *,
    ratio: bool | str | Sequence[str] = False,
    cov_type: CovType = "bootstrap",
    n_boot: int = 500,
    rng: Seed = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    checks: bool = True,
) -> Estimates:
    """Estimate any function of the matched rows, with draws that match again.

    Parameters
    ----------
    statistic : callable
        ``statistic(rows, weights)`` gets the rows in use, with all their columns, and a
        Series of their matching weights. It returns a number, or a Series or dict of
        numbers. A draw's rows have a fresh index. A draw in which it raises an error, or
        gives NaN, is counted and reported.
    ratio : bool, str or list of str
        Whether the numbers are ratios, or the names of those that are. A ratio is tested
        against 1, on the log scale, and any other number against 0.
    cov_type, n_boot, rng, n_jobs, progress, checks
        As in :meth:`IsotonicMatching.fit`. There are only bootstrap errors.

    Returns
    -------
    Estimates

    Raises
    ------
    OptionError
        If the statistic is not finite on the sample, ``ratio`` names one that is not positive, or
        ``cov_type`` is not ``"bootstrap"``.

    Examples
    --------
    >>> import isoate
    >>> data = isoate.datasets.load_nhefs()
    >>> matched = isoate.match("qsmk ~ age + sex", data)
    >>> older = lambda rows, weights: weights[rows.age > 50].sum() / weights.sum()
    >>> matched.bootstrap(older, n_boot=20, rng=1).params.round(1).tolist()
    [0.3]
    """
    if str(cov_type).lower() != "bootstrap":
        raise OptionError(
            f"bootstrap() has only bootstrap errors; found cov_type={shown(cov_type)}."
        )
    options = FitOptions.of("analytic", n_boot, rng, n_jobs, progress, checks)
    if not callable(statistic):
        raise OptionError(
            f"statistic must be a function of rows and weights; found {shown(statistic)}."
        )

    def answer(study: Study, options: FitOptions) -> Estimates:
        weighting = study.weighting()
        sample = weighting.sample
        assert sample.source is not None
        frame = sample.source.frame().take(sample.rows.numbers)
        if not frame.index.is_unique:  # a lookup by label would repeat rows
            frame = frame.reset_index(drop=True)
        weights = pd.Series(weighting.arrays.weights(), frame.index, name="weights", copy=True)
        values = named_numbers(statistic(frame.copy(), weights), "statistic")
        if not np.isfinite(values).all():
            raise OptionError(
                "statistic must give finite numbers on the sample; "
                f"found {shown(values.to_dict())}."
            )
        ratios = _ratio_names(ratio, values)
        labels = [Label(name, "ratio" if name in ratios else "effect") for name in values.index]
        notes = []
        others = [name for name in values.index if name not in ratios]
        if others:
            names = listed(others, quote=False)
            notes.append(
                Finding(f"The null is 0 for {names}.", None, "For a ratio, pass ratio=True.")
            )
        redo = partial(_on_draw, statistic, frame, list(values.index))
        weighting = without_regression(weighting)
        part = weights_part(weighting, labels, values.to_numpy(), redo, options, notes=notes)
        found = estimate([part], options)
        metadata = found.metadata.with_settings(scale="As defined")
        return Estimates(*found._replace(metadata=metadata, arrays=weighting.arrays))

    return self._ask(answer, replace(options, cov_type="bootstrap"))


def _on_draw(
    statistic: UserStatistic, frame: pd.DataFrame, names: list[str], draw: DrawnWeights
) -> Floats:
    """Call the user's statistic on a resample, with each row repeated as often as it was drawn."""
    data = draw.data
    assert data.positions is not None and data.counts is not None
    order = data.positions.argsort()
    repeated = order.repeat(data.counts[order])
    rows = frame.take(data.positions[repeated]).reset_index(drop=True)
    weights = pd.Series((draw.weights / data.counts)[repeated], name="weights")
    try:
        found = named_numbers(statistic(rows, weights), "statistic")
    except Exception as error:  # the user's code may raise anything
        raise DrawError(f"the statistic raised {type(error).__name__}: {error}") from None
    extra = sorted(set(found.index) - set(names))
    if extra:
        raise DrawError(f"the statistic gave names that the sample's did not: {listed(extra)}")
    return found.reindex(names).to_numpy()


def _ratio_names(ratio: object, values: pd.Series) -> list[str]:
    """Read the option ``ratio``. Ratios are tested on the log scale, so must be positive."""
    if isinstance(ratio, str | list | tuple):
        names = [ratio] if isinstance(ratio, str) else list(ratio)
    else:
        names = list(values.index) if check_flag("ratio", ratio) else []
    wrong = [name for name in names if not values.get(name, 0) > 0]
    if wrong:
        raise OptionError(
            f"ratio must name positive statistics, among {shown(values.to_dict())}; found "
            f"{listed(wrong)}."
        )
    return names
