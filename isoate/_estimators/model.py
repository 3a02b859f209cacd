"""The base class of the six estimators: reading the data, fitting and pickling."""

import inspect
from dataclasses import replace
from functools import cache
from typing import Any, ClassVar, Generic, TypeVar

from isoate._checks.precision import with_sample_checks
from isoate._data.build import build_outcome, check_apart, rows_in_use
from isoate._data.inputs import Expression, Inputs, from_arrays, with_outcome
from isoate._data.sample import Outcome, Rows, Sample
from isoate._inference.options import FitOptions
from isoate._records.answer import Answer
from isoate._results.model_description import ModelDescription
from isoate._storage import envelope, samples, version1
from isoate._util.findings import announce
from isoate._util.options import check_keywords, suggests_keywords
from isoate._util.types import ANALYTIC, ArrayLike, CovType, EvalEnv, Frame, Seed
from isoate._weighting.effect import mean_effect
from isoate._weighting.method import Options, split_options
from isoate._weighting.population import complete_sample, read_sample
from isoate._weighting.weighting import Weighting

_Results = TypeVar("_Results")
_Model = TypeVar("_Model", bound="Model[Any]")


class Model(ModelDescription, Generic[_Results]):
    """An estimator with its sample and outcome.

    A subclass checks its options in ``_checked``, and names its method in ``_weigh``.
    """

    _results_class: Any
    _reweights_for_missing: ClassVar[bool] = False  # the textbook estimators use complete rows
    _sample: Sample
    _outcome: Outcome

    def __init__(
        self, endog: ArrayLike, treatment: ArrayLike, exog: ArrayLike, arguments: Options
    ) -> None:
        """Read some arrays. ``arguments`` are the subclass's own, as ``locals()`` gives them."""
        given = {name: arguments[name] for name in self._defaults()}
        reading, options = split_options(given, self._checked)
        inputs = from_arrays(treatment, exog, reading, endog)
        self._read(inputs, Expression.of_values("y", endog), options)

    @classmethod
    def from_formula(
        cls: type[_Model],
        formula: str,
        data: Frame,
        *,
        subset: ArrayLike | None = None,
        eval_env: EvalEnv = 0,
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
            The keyword options of the class, and no others. Those that give a column, such as
            ``weights`` and ``groups``, may be its name here.

        Returns
        -------
        model
            An instance of the class.

        Raises
        ------
        FormulaError
            If the formula is malformed, or names no column.
        DataError
            If the treatment does not have two levels, or ``missing="raise"`` finds a gap.

        Warns
        -----
        DataWarning
            If values look miscoded, or many rows are dropped.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> isoate.IsotonicMatching.from_formula("wt82_71 ~ qsmk | age", data).nobs
        1566
        """
        defaults = cls._defaults()
        check_keywords(f"{cls.__name__}.from_formula", options, [*defaults, "subset", "eval_env"])
        reading, options = split_options(defaults | options, cls._checked)
        inputs, outcome = with_outcome(formula, data, eval_env, subset, reading)
        model = cls.__new__(cls)
        model._read(inputs, outcome, options)
        return model

    @suggests_keywords
    def fit(
        self,
        cov_type: CovType = ANALYTIC,
        n_boot: int = 500,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        *,
        checks: bool = True,
    ) -> _Results:
        """Estimate the effect, with analytic and bootstrap standard errors.

        Parameters
        ----------
        cov_type : {"analytic", "bootstrap"}
            Which standard error ``bse``, the p-values and the intervals use. If it is left out, an
            uncorrected estimate turns to the bootstrap's where that is over 20% larger.
        n_boot : int
            Bootstrap draws, at most a million. 0 skips the bootstrap. Each draw resamples
            rows, or whole clusters, and redoes the match and the weights.
        rng : int, numpy.random.Generator or None
            The source of randomness. The seed is kept as ``seed`` and printed in the summary.
        n_jobs : int
            Workers for the bootstrap, as in joblib. The draws do not depend on it.
        progress : bool, optional
            Whether to show a bar for each stage. By default, a terminal or a notebook shows one
            once a stage has taken two seconds.
        checks : bool
            Whether to look for bias, poor overlap and unreliable intervals, and warn of them.
            The checks never change an estimate. Rows that were merged or left out are
            reported either way.

        Returns
        -------
        results
            A :class:`~isoate.TreatmentEffectResults`, or a subclass with more to show.

        Raises
        ------
        OptionError
            If ``cov_type`` is unknown, or is ``"bootstrap"`` with ``n_boot=0``.
        OverlapError
            If the arms overlap too little to be compared.

        Warns
        -----
        IsoateWarning
            Of poor overlap, suspect values or a small sample. The results keep each in
            ``warnings``.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> model = isoate.IsotonicMatching.from_formula("wt82_71 ~ qsmk | age + sex", data)
        >>> round(float(model.fit(n_boot=0).params["ATE"]), 1)
        3.1
        """
        options = FitOptions.of(cov_type, n_boot, rng, n_jobs, progress, checks)
        options = replace(options, announced=(*self._sample.notes, *self._outcome.notes))
        results = self._results_class(*self._answer(options))
        results._model = self
        return results

    def _answer(self, options: FitOptions) -> Answer:
        return mean_effect(self._weigh(options), self._outcome, options)

    @classmethod
    def _of_sample(cls: type[_Model], sample: Sample, outcome: Outcome, options: Options) -> _Model:
        """Build the model from a sample that is already read and checked."""
        model = cls.__new__(cls)
        model._hold(sample, outcome, options)
        return model

    def _read(self, inputs: Inputs, expression: Expression, options: Options) -> None:
        needed = list(expression.columns.values())
        outcome = build_outcome(expression, Rows(inputs.index, rows_in_use(inputs, needed)[0]))
        sample = (read_sample if self._reweights_for_missing else complete_sample)(inputs, needed)
        if sample.n_rows < len(outcome.values):  # an exact stratum has lost an arm
            outcome = build_outcome(expression, sample.rows)
        sample = with_sample_checks(sample, options)
        check_apart(outcome, sample)
        announce(dict.fromkeys((*sample.notes, *outcome.notes)))
        self._hold(sample, outcome, options)
        self._check_sample()

    @classmethod
    def _checked(cls, options: Options) -> Options:
        """Check the estimator's own options, before any data are read."""
        raise NotImplementedError

    def _check_sample(self) -> None:
        """Refuse options that the sample cannot honour."""

    def _weigh(self, options: FitOptions) -> Weighting:
        """Weight the sample by this estimator's method."""
        raise NotImplementedError

    @classmethod
    @cache
    def _defaults(cls) -> Options:
        """Return the options and their defaults, which the constructor's signature declares."""
        ours = next(each for each in cls.__mro__ if each.__module__.startswith("isoate."))
        parameters = inspect.signature(ours).parameters.values()
        return {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}

    def _hold(self, sample: Sample, outcome: Outcome, options: Options) -> None:
        self._sample = sample
        self._outcome = outcome
        self._options = options
        self._describe(
            sample.names, outcome.name, sample.design.names, sample.n_rows, options["estimand"]
        )

    def __getstate__(self) -> dict[str, Any]:
        outcome = self._outcome.name, self._outcome.values, samples.write_notes(self._outcome.notes)
        state = envelope.seal({"sample": samples.write_sample(self._sample), "outcome": outcome})
        # Options may be the user's own functions and learners.
        return {**state, "options": self._options}

    def __setstate__(self, state: dict[str, Any]) -> None:
        def read(saved: envelope.Content) -> None:
            name, values, notes = saved["outcome"]
            options = self._defaults() | (saved.get("options") or state["options"])
            self._hold(
                samples.read_sample(saved["sample"]),
                Outcome(name, values, samples.read_notes(notes)),
                options,
            )

        envelope.unseal(state, version1.model, read)

    def __deepcopy__(self: _Model, memo: dict[int, Any]) -> _Model:
        return self  # nothing in it can be changed
