"""The best linear predictor of the effect, given some terms."""

import numpy as np

from isoate._data.build import screen
from isoate._designs.heterogeneity.projection import projected, read_on, weighted_on
from isoate._designs.heterogeneity.results import HeterogeneityEstimates
from isoate._designs.match_base import MatchBase
from isoate._inference.estimate_set import Label
from isoate._inference.metadata import SLOPES
from isoate._inference.options import FitOptions
from isoate._util.options import suggests_keywords
from isoate._util.types import ANALYTIC, ArrayLike, CovType, Seed
from isoate._weighting.logit import with_constant
from isoate._weighting.study import Study


@suggests_keywords
def heterogeneity(
    self: MatchBase,
    outcome: str | ArrayLike,
    on: str,
    *,
    cov_type: CovType = ANALYTIC,
    n_boot: int = 500,
    rng: Seed = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    checks: bool = True,
) -> HeterogeneityEstimates:
    """Estimate how the effect varies with some terms, as their best linear predictor of it.

    Parameters
    ----------
    outcome : str or array_like
        A column, a term, or a value for each row of the data.
    on : str
        Terms from before the treatment, such as ``"inc + age + C(region)"``. Those with a
        column that the match lacks are added to it.
    cov_type, n_boot, rng, n_jobs, progress, checks
        As in :meth:`IsotonicMatching.fit`.

    Returns
    -------
    HeterogeneityEstimates
        ``Intercept`` and a slope for each column. ``wald_test()`` tests that the slopes are
        zero.

    Raises
    ------
    OverlapError
        If a term does not vary in the target population.

    See Also
    --------
    effect_curve : A spline in one variable, or in the propensity score.

    Examples
    --------
    >>> import isoate
    >>> data = isoate.datasets.load_nhefs()
    >>> matched = isoate.match("qsmk ~ age + sex", data)
    >>> matched.heterogeneity("wt82_71", on="age", n_boot=0).params.index.tolist()
    ['Intercept', 'age']
    """
    options = FitOptions.of(cov_type, n_boot, rng, n_jobs, progress, checks)

    def answer(study: Study, options: FitOptions) -> HeterogeneityEstimates:
        expression = study.expression(outcome)
        terms = read_on(study, on)
        weighting, values = weighted_on(study, expression, terms, options.progress)
        rows = weighting.sample.rows
        design, _, notes = screen("terms of on", terms.unlearnt().code(rows.positions), rows)
        transform = design.basis.transform
        # The fit is on whitened columns z = A (x - c). Then a + g'z = (a - g'A c) + (A'g)'x gives
        # the coefficients of the user's columns.
        unwhiten = np.block(
            [
                [np.ones(1), -transform @ design.basis.center],
                [np.zeros((len(transform), 1)), transform.T],
            ]
        )
        labels = [Label("Intercept", outcome=values.name, family=None, measure="Intercept")]
        labels += [Label(name, outcome=values.name, family=None) for name in design.names]
        basis = with_constant(design.basis.whiten(design.columns))
        found = projected(weighting.noting(notes), values, basis, labels, unwhiten, options)
        metadata = found.metadata.with_settings(scale=SLOPES)
        return HeterogeneityEstimates(*found._replace(metadata=metadata))

    return self._ask(answer, options, outcome=outcome)
