"""The effect along one variable, as a natural cubic spline of it."""

from collections.abc import Sequence

import numpy as np

from isoate._data.columns.read import check_finite
from isoate._data.formula.coding import TermCovariates
from isoate._data.sample import Outcome, Rows
from isoate._designs.heterogeneity.projection import projected, read_on, weighted_on
from isoate._designs.heterogeneity.results import HeterogeneityEstimates
from isoate._designs.match_base import MatchBase
from isoate._inference.estimate_set import Label
from isoate._inference.metadata import known
from isoate._inference.options import FitOptions
from isoate._records.answer import Answer
from isoate._util.arrays import Floats
from isoate._util.findings import Finding, listed
from isoate._util.options import check_count, check_numbers, suggests_keywords
from isoate._util.types import ANALYTIC, ArrayLike, CovType, Seed
from isoate._weighting.study import Study
from isoate._weighting.weighting import Weighting
from isoate.exceptions import DataError, OptionError

_OUTER_SHARE = 0.05  # the outer knots are at the 5th and 95th percentiles of the target population
_N_POINTS = 31


@suggests_keywords
def effect_curve(
    self: MatchBase,
    outcome: str | ArrayLike,
    on: str,
    at: float | Sequence[float] | None = None,
    knots: int = 4,
    *,
    cov_type: CovType = ANALYTIC,
    n_boot: int = 500,
    rng: Seed = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    checks: bool = True,
) -> HeterogeneityEstimates:
    """Estimate the effect along one variable, as a natural cubic spline of it.

    Parameters
    ----------
    outcome : str or array_like
        A column, a term, or a value for each row of the data.
    on : str
        A column or a term from before the treatment, or ``"propensity"`` for the match's score.
    at : float or list of float, optional
        Where to estimate. By default, at about 30 points from the 5th to the 95th percentile.
    knots : int
        The spline's knots, evenly spaced in those percentiles. Two give a line.
    cov_type, n_boot, rng, n_jobs, progress, checks
        As in :meth:`IsotonicMatching.fit`.

    Returns
    -------
    HeterogeneityEstimates
        Named as ``age=40``. ``plot()`` draws them, and ``test_equal()`` tests for a flat curve.

    Raises
    ------
    OptionError
        If ``on`` is not one numeric column, or ``at`` lies far outside its range.
    DataError
        If ``on`` is constant in the target population.

    See Also
    --------
    heterogeneity : Slopes on several terms.

    Examples
    --------
    >>> import isoate
    >>> data = isoate.datasets.load_nhefs()
    >>> matched = isoate.match("qsmk ~ age + sex", data)
    >>> matched.effect_curve("wt82_71", "age", at=[30, 50], n_boot=0).params.index.tolist()
    ['age=30', 'age=50']
    """
    options = FitOptions.of(cov_type, n_boot, rng, n_jobs, progress, checks)
    points = None if at is None else np.sort(check_numbers("at", at, -np.inf))
    n_knots = check_count("knots", knots, 2)
    is_first = True

    def answer(study: Study, options: FitOptions) -> HeterogeneityEstimates:
        nonlocal points, is_first
        is_propensity = isinstance(on, str) and on == "propensity"
        expression = study.expression(outcome)
        is_score = is_propensity and study.data.source.find(on) is None
        terms = None if is_score else read_on(study, on)
        weighting, values = weighted_on(study, expression, terms, options.progress)
        if terms is None:
            variable = Outcome(on, weighting.arrays.propensity())
        else:
            variable = _one_variable(terms, weighting.sample.rows)
            if is_propensity:
                note = Finding("'propensity' is the data's column, not the match's score.")
                weighting = weighting.noting([note])
        found = _curve(weighting, values, variable, points, n_knots, options, not is_first)
        # Imputed data sets can be pooled only at the same points, so all take those of the first.
        points = np.array([label.at for label in found.estimates.labels])
        is_first = False
        return HeterogeneityEstimates(*found)

    return self._ask(answer, options, outcome=outcome)


def _curve(
    weighting: Weighting,
    outcome: Outcome,
    variable: Outcome,
    at: Floats | None,
    n_knots: int,
    options: FitOptions,
    may_extend: bool,
) -> Answer:
    """Project the effect on a natural spline basis, and evaluate it ``at`` some points.

    With ``may_extend``, the points may lie outside the range of the variable. The values at the
    knots are estimated too: the curve is flat if and only if they are equal, which `wald_test`
    uses.
    """
    values = variable.values
    target = weighting.arrays.target().clip(0)
    inside = np.unique(values[target > 0])
    knots = _knots(values, target, n_knots)
    if len(knots) < 2:
        raise DataError(
            f"A curve needs a variable that varies; {variable.name!r} is {knots[0]:g} throughout."
        )
    # Allow points 5% beyond the range, since users give round numbers.
    margin = np.ptp(inside) / 20
    if at is None:
        at = _points(inside[(inside >= knots[0]) & (inside <= knots[-1])])
    elif not may_extend and (at.min() < inside[0] - margin or at.max() > inside[-1] + margin):
        raise OptionError(
            f"at must not lie far outside the values of {variable.name!r}, {inside[0]:g} to "
            f"{inside[-1]:g}; found {at.min():g} to {at.max():g}."
        )
    labels = [
        Label(f"{variable.name}={x:.12g}", outcome=outcome.name, measure="curve", at=float(x))
        for x in at
    ]
    labels += [Label(f"Knot {number}", outcome=outcome.name) for number in range(1, len(knots) + 1)]
    contrasts = np.vstack([_spline(knots, at).T, np.eye(len(knots))])
    places = listed((f"{each:.4g}" for each in knots), 20, False)
    shape = "a line" if len(knots) == 2 else "a natural cubic spline"
    spline = Finding(f"The curve is {shape}, with knots at {places}.", code="knots")
    weighting = weighting.noting([*variable.notes, spline])
    both, metadata, rows, *_ = projected(
        weighting, outcome, _spline(knots, values), labels, contrasts, options
    )
    further = {"knots": known(both.select(range(len(at), len(labels))))}
    metadata = metadata.with_settings(along=variable.name).with_statistics(further=further)
    return Answer(both.select(range(len(at))), metadata, rows)


def _knots(values: Floats, weights: Floats, count: int) -> Floats:
    """Place knots at evenly spaced weighted percentiles.

    A point mass, as at zero, may hold several of those percentiles. It gets one knot, and the
    others are spread again over the remaining weight.
    """
    distinct, places = np.unique(values, return_inverse=True)
    mass = np.bincount(places, weights)
    heaps = np.zeros(0, dtype=np.intp)
    while True:
        shares = np.linspace(_OUTER_SHARE, 1 - _OUTER_SHARE, count - len(heaps))
        chosen, repeats = np.unique(
            mass.cumsum().searchsorted(shares * mass.sum()), return_counts=True
        )
        if repeats.max() == 1 or np.count_nonzero(mass) == np.count_nonzero(repeats > 1):
            return distinct[np.union1d(heaps, chosen)]
        heaps = np.union1d(heaps, chosen[repeats > 1])
        mass[heaps] = 0.0


def _one_variable(terms: TermCovariates, rows: Rows) -> Outcome:
    """Evaluate ``on``, which must give a single numeric column."""
    own = terms.unlearnt()
    coded = own.code(rows.positions)
    if len(coded.names) != 1 or own.coder.levels:
        raise OptionError(
            f"A curve runs along one number; on gives {listed(coded.names)}. For several terms "
            "or a category, call heterogeneity()."
        )
    (factor,) = own.coder.factors.values() if len(own.coder.factors) == 1 else (None,)
    name = str(factor.keys[0]) if factor and factor.is_bare else coded.names[0]
    check_finite(name, coded.matrix[0])
    return Outcome(name, coded.matrix[0], tuple(coded.notes))


def _points(values: Floats) -> Floats:
    """Return the values if they are few, or else the grid points that are nearest to one."""
    grid = values
    if len(values) > _N_POINTS:
        grid, step = np.linspace(values[0], values[-1], _N_POINTS, retstep=True)
        grid = grid[np.unique(((values - values[0]) / step).round().astype(int))]
    return np.unique(grid.round(2 - int(np.floor(np.log10(np.ptp(values))))))


def _spline(knots: Floats, values: Floats) -> Floats:
    """Return the cardinal natural cubic spline basis, of shape (n_knots, n_values).

    Function k is 1 at knot k and 0 at the others, and all are linear beyond the outer knots.
    """
    from scipy.interpolate import CubicSpline  # Slow to import, and only curves need it.

    splines = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inner = values.clip(knots[0], knots[-1])
    return (splines(inner) + splines(inner, 1) * (values - inner)[:, None]).T
