"""What building and fitting look like for every estimator."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, TypeVar

from isoate._base.description import ModelDescription
from isoate._data.build import build_sample
from isoate._data.formula.factors import caller_names
from isoate._data.inputs import FormulaCall, Regressors, from_arrays, from_formula
from isoate._diagnostics.checks import settle_constant_arms, small_arm_notes
from isoate._estimation.problem import ESTIMANDS, Problem
from isoate._inference.bootstrap import Resampler, Statistic, check_draws, failure_notes, successful
from isoate._inference.record import Fit
from isoate._util.notes import announce
from isoate._util.options import check_choice, check_keywords, suggests_keywords
from isoate._util.parallel import check_parallel_options
from isoate._util.seeds import resolve_seed
from isoate.exceptions import OptionError, OverlapError

_Results = TypeVar("_Results")
_Model = TypeVar("_Model", bound="Model[Any]")


class Model(ModelDescription, Generic[_Results]):
    """An estimator with its sample. A subclass supplies ``_analyse`` and ``_statistic``."""

    _results_class: Callable[[ModelDescription, Fit], _Results]

    def __init__(
        self,
        arrays: tuple[Any, Any, Any],
        estimand: str,
        treated: Any,
        weights: Any,
        groups: Any,
        missing: str,
        regressors: Regressors = ("adjust", None),
    ) -> None:
        estimand = check_choice("estimand", estimand, ESTIMANDS)
        missing = check_choice("missing", missing, ("drop", "raise"))
        if isinstance(arrays[0], FormulaCall):
            inputs = from_formula(arrays[0], weights, groups, regressors)
        else:
            inputs = from_arrays(*arrays, weights, groups, regressors)
        super().__init__(build_sample(inputs, treated, missing, estimand), estimand)
        announce(self._sample.notes)

    @classmethod
    def from_formula(
        cls: type[_Model],
        formula: str,
        data: Any,
        *,
        subset: Any = None,
        eval_env: Any = 0,
        **options: Any,
    ) -> _Model:
        """Build the model from ``outcome ~ treatment | covariates``.

        A formula is evaluated as Python, so never pass one from an untrusted source.

        Parameters
        ----------
        formula : str
            For example ``"y ~ treat | age + I(age**2) + C(region)"``.
        data : DataFrame, Arrow table or dict of arrays
            A pandas or a polars frame works. It is never changed.
        subset : array_like, optional
            A boolean mask, or the labels of the rows to use.
        eval_env : int, dict or patsy.EvalEnvironment
            Where the formula finds names that are not columns: 0 is the calling code, 1 its
            caller, and so on.
        **options
            The keyword options of the class, and no others. ``weights`` and ``groups`` may
            be column names here.

        Returns
        -------
        model
            An instance of the class.
        """
        parameters = inspect.signature(cls).parameters.values()
        known = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
        check_keywords(f"{cls.__name__}.from_formula", options, [*known, "subset", "eval_env"])
        call = FormulaCall(formula, data, subset, caller_names(eval_env))
        build: Callable[..., _Model] = cls
        return build(call, None, None, **options)

    @suggests_keywords
    def fit(
        self,
        cov_type: str = "analytic",
        n_boot: int = 500,
        rng: Any = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> _Results:
        """Estimate the effect, with analytic and bootstrap standard errors.

        Parameters
        ----------
        cov_type : {"analytic", "bootstrap"}
            Which standard error ``bse``, the p-values and the intervals use.
        n_boot : int
            Bootstrap draws, at most a million. 0 skips the bootstrap. Each draw resamples
            rows, or whole clusters, and redoes the whole estimate.
        rng : int, numpy.random.Generator or None
            The source of randomness. The seed is kept as ``seed`` and printed in the summary.
        n_jobs : int
            Workers for the bootstrap, as in joblib. The draws do not depend on it.
        progress : bool, optional
            Whether to show a bar. By default, only on a terminal or in a notebook, after
            two seconds.

        Returns
        -------
        results
            A :class:`~isoate.TreatmentEffectResults`, or a subclass with more to show.
        """
        cov_type = check_choice("cov_type", cov_type, ("analytic", "bootstrap"))
        n_boot, seed = check_draws(n_boot), resolve_seed(rng)
        check_parallel_options(n_jobs, progress)
        if cov_type == "bootstrap" and not n_boot:
            raise OptionError("cov_type='bootstrap' needs draws; found n_boot=0. Try n_boot=500.")
        problem = self._problem()
        fit = settle_constant_arms(self._sample, self._analyse(problem, seed))
        notes = (*fit.notes, *small_arm_notes(problem))
        announce(notes)
        fit = replace(fit, notes=self._sample.notes + notes, cov_type=cov_type)
        if n_boot:
            resampler = Resampler.of(self._statistic(seed), problem, self._sample.clusters, seed)
            draws = resampler.run(n_boot, n_jobs, progress)
            failures = failure_notes(draws)
            if cov_type == "bootstrap" and len(successful(draws)) < 2:
                raise OverlapError(f"cov_type='bootstrap' needs draws. {failures[0].text}")
            announce(failures)
            fit = replace(fit, notes=(*fit.notes, *failures), draws=draws, seed=seed)
        return self._results_class(self, fit)

    def _problem(self) -> Problem:
        return Problem.of(self._sample)

    def _analyse(self, problem: Problem, seed: int) -> Fit:
        """Return the estimate with its analytic variance and its checks."""
        raise NotImplementedError

    def _statistic(self, seed: int) -> Statistic:
        """Return the bare estimator, for bootstrap draws."""
        raise NotImplementedError
