"""The local average treatment effect, from a 0/1 instrument."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from isoate._checks.precision import with_sample_checks
from isoate._data.build import outcome_on, read_treatment, rows_in_use
from isoate._data.formula.factors import Scope, caller_names
from isoate._data.inputs import read_columns, read_outcome, with_outcome
from isoate._data.sample import Outcome, Sample
from isoate._designs.instrument.effects import INSTRUMENT_ARMS, complier_effects
from isoate._designs.instrument.results import LATEResults
from isoate._designs.model import DesignModel
from isoate._estimators.isotonic import ISOTONIC
from isoate._inference.options import FitOptions
from isoate._records.answer import Answer
from isoate._util.findings import Finding, announce
from isoate._util.options import suggests_keywords
from isoate._util.types import (
    ANALYTIC,
    ArrayLike,
    Boundary,
    ColumnOption,
    CovType,
    EvalEnv,
    Frame,
    Level,
    Missing,
    NoOverlap,
    Seed,
    SingleUnit,
    Trim,
)
from isoate._weighting.method import Options
from isoate._weighting.population import read_sample
from isoate._weighting.study import Study
from isoate._weighting.weighting import Weighting
from isoate.exceptions import DataError, FormulaError, IsoateError, OptionError

_MOST_SUBGROUPS = 1000  # each has three estimates, in one covariance
_TITLE = "Matching on an instrument"


class LATE(DesignModel):
    """Match on a 0/1 instrument, and estimate the effect on those whom it moves.

    Given the covariates, the instrument must be as good as random, act on the outcome only through
    the take-up, and move nobody the other way.

    Parameters
    ----------
    formula : str
        ``outcome ~ takeup | covariates``, where the take-up has two levels.
    data : DataFrame, Arrow table or dict of arrays
        It is never changed.
    instrument : str or array_like
        A column or a term that is 0 or 1, such as ``"I(distance < 10)"``.
    flexible, treated, weights, groups, survey_strata, single_unit, exact, trim, boundary
        As in :class:`IsotonicMatching`. ``treated`` is a level of the take-up.
    no_overlap, adjust, missing, subset, eval_env
        As in :meth:`IsotonicMatching.from_formula`.

    Notes
    -----
    This is our extension of the paper's estimator, backed by simulation only.

    References
    ----------
    Frölich, M. (2007). Nonparametric IV estimation of local average treatment effects with
    covariates. *Journal of Econometrics*.

    Examples
    --------
    >>> rows = {"offer": [0, 1] * 20, "took": [0, 1, 0, 0] * 10, "y": [1, 5, 2, 2] * 10}
    >>> model = LATE.from_formula("y ~ took | 1", rows, instrument="offer")
    >>> model.fit(n_boot=0).params.round(1).to_dict()
    {'LATE': 4.0, 'ITT': 2.0, 'First stage': 0.5}
    """

    @suggests_keywords
    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        instrument: str | ArrayLike | None = None,
        flexible: bool = True,
        treated: Level | None = None,
        weights: ColumnOption = None,
        groups: ColumnOption = None,
        survey_strata: ColumnOption = None,
        single_unit: SingleUnit = "raise",
        exact: ColumnOption = None,
        trim: Trim = None,
        boundary: Boundary = "paper",
        no_overlap: NoOverlap = "merge",
        adjust: bool | ColumnOption = False,
        missing: Missing = "drop",
        subset: ArrayLike | None = None,
        eval_env: EvalEnv = 0,
    ) -> None:
        super().__init__(formula, data)
        reading, method = ISOTONIC.with_options(locals())
        self._method = replace(method, weigh=_weigh)
        if instrument is None or (np.ndim(instrument) == 1 and np.size(instrument) < 4):
            raise OptionError("LATE needs one instrument, as in instrument='offered'.")
        inputs, outcome = with_outcome(formula, data, eval_env, subset, reading)
        scope = Scope(inputs.table, caller_names(eval_env))
        takeup = inputs.treatment
        offer = read_outcome(instrument, scope, "instrument")
        if offer.name in (outcome.name, takeup.name):
            raise FormulaError(f"{offer.name!r} cannot be the instrument and in the formula too.")
        inputs = replace(inputs, treatment=offer, treated=None)
        inputs.check_apart("instrument", offer)
        needed = [*outcome.columns.values(), *takeup.columns.values()]
        positions, _ = rows_in_use(inputs, needed)
        try:
            read_treatment(offer.on(positions), None)
        except DataError:
            raise DataError(
                f"The instrument {offer.name!r} must be 0 in some rows in use and 1 in the others. "
                f"Define it by a term, as in instrument='I({offer.code} == 2)'."
            ) from None
        sample = replace(read_sample(inputs, needed, takeup), arm_words=INSTRUMENT_ARMS)
        self._sample = with_sample_checks(sample, method.options)
        taken, arms = read_treatment(takeup.on(positions), reading.treated)
        self._taken = np.zeros(len(inputs.index))
        self._taken[slice(None) if positions is None else positions] = taken
        outcome_on(outcome, self._sample)  # refuse an unusable outcome now, not in fit()
        self._outcome = outcome
        self._inputs = inputs
        self._needed = needed
        self._takeup_column = takeup
        self._names = replace(self._sample.names, treatment=takeup.name, arms=arms)
        announce(self._sample.notes)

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
        by: ColumnOption = None,
    ) -> LATEResults:
        """Estimate the effects, with analytic and bootstrap standard errors.

        Parameters
        ----------
        cov_type, n_boot, rng, n_jobs, progress, checks
            As in :meth:`IsotonicMatching.fit`.
        by : str, list of str or array_like, optional
            Subgroups, each of which is matched by itself. ``test_equal()`` compares their LATEs.

        Returns
        -------
        LATEResults

        Raises
        ------
        DataError
            If the instrument has no effect on the take-up, or no subgroup can be estimated.
        OverlapError
            If the instrument's two arms overlap too little to be matched.

        Examples
        --------
        >>> import isoate
        >>> rows = {"offer": [0, 1] * 40, "took": [0, 1, 0, 0] * 20, "y": [1, 5, 2, 3] * 20}
        >>> rows["x"] = [at // 4 for at in range(80)]
        >>> late = isoate.LATE("y ~ took | x", rows, instrument="offer").fit(n_boot=0)
        >>> late.params.index.tolist()
        ['LATE', 'ITT', 'First stage']
        """
        options = FitOptions.of(cov_type, n_boot, rng, n_jobs, progress, checks)
        options = replace(options, announced=self._sample.notes)
        study = Study(
            self._inputs, self._method, Scope(self._inputs.table, {}), self._takeup_column
        )
        columns = read_columns("by", by, study.data)
        weightings: dict[str, Weighting | IsoateError] = {}
        notes: list[Finding] = []
        if columns:
            weightings, notes = study.subgroups(columns, self._needed, progress, _MOST_SUBGROUPS)
        else:
            weightings[""] = self._method(self._sample, progress)
        announce(notes)
        kept = [*self._needed, *columns]
        describe = partial(self._named, notes)
        return LATEResults(
            *complier_effects(
                weightings, self._outcome, self._takeup, study, kept, describe, options
            )
        )

    def _takeup(self, sample: Sample) -> Outcome:
        return Outcome(self._names.treatment, self._taken[sample.rows.numbers])

    def _named(self, notes: Sequence[Finding], answer: Answer) -> Answer:
        assert answer.rows is not None
        # The summary names the take-up as the treatment, so count those who took it, and not those
        # who were offered it.
        counts = replace(
            answer.metadata.counts, treated=int(self._taken[answer.rows.numbers].sum())
        )
        metadata = replace(answer.metadata, title=_TITLE, names=self._names, counts=counts)
        metadata = metadata.with_settings(instrument=self._sample.names.treatment)
        return answer._replace(metadata=metadata.noting(*notes))


def _weigh(sample: Sample, options: Options, progress: bool | None) -> Weighting:
    """Match on the instrument, with its own names for the two arms in messages."""
    return ISOTONIC.weigh(replace(sample, arm_words=INSTRUMENT_ARMS), options, progress)
