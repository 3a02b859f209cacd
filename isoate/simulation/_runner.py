"""Fit estimators on many samples of a design."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from isoate._estimators.isotonic import IsotonicMatching
from isoate._estimators.model import Model
from isoate._util.findings import shown
from isoate._util.options import (
    SAMPLES,
    check_between,
    check_choice,
    check_count,
    resolve_seed,
    stream,
    suggests_keywords,
)
from isoate._util.parallel import check_parallel_options, parallel_map, progress_bar
from isoate.exceptions import DataError, IsoateWarning, OptionError, OverlapError
from isoate.simulation._design import Design
from isoate.simulation._designs import DESIGNS
from isoate.simulation._errors import mean_and_error

_Fitter = Callable[[pd.DataFrame, int], Any]


@dataclass(frozen=True, eq=False)
class MonteCarloResults:
    """The result of :func:`monte_carlo`.

    Attributes
    ----------
    design : Design
        The design.
    n : int
        The size of each sample.
    seed : int
        The value of ``rng`` that repeats the run.
    fits : DataFrame
        One row for each sample and estimator: the ``estimate``, its ``std_err``, whether the
        interval ``covers`` the truth, the names of the fit's ``warnings``, and the ``error``
        of a fit that was refused.
    """

    design: Design
    n: int
    seed: int
    fits: pd.DataFrame

    def __repr__(self) -> str:
        return f"{self.design.name}, N = {self.n:,}, seed {self.seed}\n{self.summary_frame().T}"

    def summary_frame(self) -> pd.DataFrame:
        """Summarise each estimator.

        Returns
        -------
        DataFrame
            ``bias``, ``n_mse`` (N times the mean squared error), ``coverage``, the share that
            ``warned``, and ``silent_miss``, the share that missed the truth with no warning.
            Each has its Monte Carlo error in a column ending in ``_se``. They leave out the
            fits that were refused, which ``failed`` counts.

        Examples
        --------
        >>> import isoate
        >>> run = isoate.simulation.monte_carlo("univariate", n=100, n_samples=5, rng=1)
        >>> run.summary_frame().columns[:2].tolist()
        ['bias', 'bias_se']
        """
        rows = {}
        for name, fits in self.fits.groupby("estimator", sort=False):
            done = fits[fits["error"] == ""]
            errors = done["estimate"] - self.design.truth
            warned = done["warnings"] != ""
            series = {
                "bias": errors,
                "n_mse": self.n * errors**2,
                "coverage": done["covers"],
                "warned": warned,
                "silent_miss": ~done["covers"] & ~warned,
            }
            row: dict[str, float] = {}
            for key, values in series.items():
                row[key], row[f"{key}_se"] = mean_and_error(values.to_numpy(float))
            rows[name] = {**row, "failed": len(fits) - len(done)}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimator")


@suggests_keywords
def monte_carlo(
    design: str | Design,
    estimators: Mapping[str, Any] | None = None,
    *,
    n: int = 1000,
    n_samples: int = 1000,
    alpha: float = 0.05,
    rng: Any = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> MonteCarloResults:
    """Measure bias, mean squared error and coverage on a design with a known effect.

    Parameters
    ----------
    design : str or Design
        A name in ``DESIGNS``, or your own design.
    estimators : dict, optional
        By name, any of: an estimator's class; a pair of a class and a dict of its options;
        or a function ``f(data, seed)`` that returns fitted results. Classes are fitted on the
        design's formula without the bootstrap. By default, isotonic matching alone. All
        estimators see the same samples.
    n : int
        The size of each sample.
    n_samples : int
        The number of samples.
    alpha : float
        One minus the level of the intervals.
    rng : int, numpy.random.Generator or None
        The source of randomness. The samples do not depend on ``n_jobs``.
    n_jobs : int
        Workers, as in joblib.
    progress : bool, optional
        Whether to show a bar. By default, only on a terminal or in a notebook.

    Returns
    -------
    MonteCarloResults

    Raises
    ------
    OptionError
        If the design is unknown, or an estimator returns no estimate of the design's estimand.
    DataError
        If an estimator fails on every sample.

    See Also
    --------
    Design : Define your own data-generating process.
    replicate : Simulate the tables of Xu and Otsu's paper.

    Examples
    --------
    >>> adjusted = {"adjusted": (IsotonicMatching, {"adjust": True})}
    >>> run = monte_carlo("prognostic", adjusted, n=500, n_samples=20, rng=1)
    >>> run.summary_frame().columns[:4].tolist()
    ['bias', 'bias_se', 'n_mse', 'n_mse_se']
    """
    if not isinstance(design, Design):
        design = DESIGNS[check_choice("design", design, DESIGNS)]
    estimators = {"isotonic": IsotonicMatching} if estimators is None else estimators
    if not isinstance(estimators, Mapping) or not estimators:
        raise OptionError(f"estimators must be a dict by name; found {shown(estimators)}.")
    n = check_count("n", n, 4)
    n_samples = check_count("n_samples", n_samples, 2)
    check_parallel_options(n_jobs, progress)
    fitters = {name: _fitter(design, name, each) for name, each in estimators.items()}
    alpha = check_between("alpha", alpha, 0, 1)
    seed = resolve_seed(rng)
    task = partial(_fit_sample, design, fitters, n, alpha, seed)
    with progress_bar(n_samples, "Samples", progress) as advance:
        # The rough cost of a sample, in the units of a bootstrap draw's rows.
        cost = (5 * n + 30_000) * len(fitters)
        batches = list(parallel_map(task, n_samples, cost, n_jobs, advance))
    columns = ["sample", "estimator", "estimate", "std_err", "covers", "warnings", "error"]
    fits = pd.DataFrame([row for batch in batches for row in batch], columns=columns)
    for name, errors in fits.groupby("estimator")["error"]:
        if (errors != "").all():
            raise DataError(f"{name!r} was refused on every sample. The first: {errors.iloc[0]}")
    return MonteCarloResults(design, n, seed, fits)


def _fit_sample(
    design: Design, fitters: dict[str, _Fitter], n: int, alpha: float, seed: int, number: int
) -> list[tuple[Any, ...]]:
    """Draw sample ``number``, and return a row of ``fits`` for each estimator."""
    # Each sample has its own random stream, so it does not matter which worker draws it.
    rng = stream(seed, SAMPLES, number)
    data = design.sample(n, rng)
    fit_seed = resolve_seed(rng)
    return [
        (number, name, *_fit(fitter, data, fit_seed, design, alpha))
        for name, fitter in fitters.items()
    ]


def _fit(
    fitter: _Fitter, data: pd.DataFrame, seed: int, design: Design, alpha: float
) -> tuple[float, float, bool, str, str]:
    """Return the estimate, its standard error, whether it covers, any warnings and any error."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", IsoateWarning)  # they are read from the results below
            results = fitter(data.copy(), seed)
    except (OverlapError, DataError) as error:
        return np.nan, np.nan, False, "", str(error)
    name = design.estimand.upper()
    if name not in getattr(getattr(results, "params", None), "index", ()):
        raise OptionError(
            f"Each estimator must return results for the design's estimand, {name}; found "
            f"{shown(results)}."
        )
    low, high = results.conf_int(alpha).loc[name]
    warned = " ".join(dict.fromkeys(type(each).__name__ for each in results.warnings))
    return results.params[name], results.bse[name], low <= design.truth <= high, warned, ""


def _fitter(design: Design, name: str, estimator: Any) -> _Fitter:
    """Turn an entry of ``estimators`` into a function ``f(data, seed)`` that returns results."""
    is_pair = isinstance(estimator, tuple) and len(estimator) == 2
    model, options = estimator if is_pair else (estimator, {})
    if isinstance(model, type) and issubclass(model, Model) and isinstance(options, Mapping):
        given = {"estimand": design.estimand, "weights": design.weights, "groups": design.groups}
        # Look up the formula's functions in the module that defines the design. Pass only those
        # that it mentions, since they are pickled for the workers.
        names = {
            key: value
            for key, value in getattr(design.generate, "__globals__", {}).items()
            if key in design.formula
        }
        settings = {"eval_env": names, **given, **options}
        return lambda data, seed: model.from_formula(design.formula, data, **settings).fit(
            n_boot=0, rng=seed, progress=False
        )
    if is_pair or not callable(estimator):
        raise OptionError(
            f"estimators[{name!r}] must be a class, a (class, options) pair or a function "
            f"f(data, seed); found {shown(estimator)}."
        )
    return estimator
