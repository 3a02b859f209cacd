"""Matched difference in differences, on a panel or on repeated cross-sections."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from isoate._base.design import DesignModel
from isoate._data.formula.factors import Scope
from isoate._data.inputs import read_columns, with_outcome
from isoate._inference import hypotheses
from isoate._inference.bootstrap import QUIET, FitOptions
from isoate._inference.driver import Answer
from isoate._inference.metadata import Counts, FitMetadata
from isoate._matching.options import trim_words
from isoate._questions.panel.contrasts import CohortFit
from isoate._questions.panel.design import PanelDesign
from isoate._questions.panel.effects import panel_effects
from isoate._questions.panel.experiment import panel_experiment
from isoate._questions.panel.reading import read_panel
from isoate._util.findings import Finding, announce, counted
from isoate._util.options import check_choice, check_count, suggests_keywords
from isoate._util.types import (
    ArrayLike,
    Boundary,
    ColumnOption,
    EvalEnv,
    Frame,
    Level,
    Missing,
    NoOverlap,
    Seed,
    SingleUnit,
    Trim,
)
from isoate.estimates import Estimates
from isoate.exceptions import OptionError, SmallSampleWarning
from isoate.model import IsotonicMatching
from isoate.permutation import PermutationTest

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults

__all__ = ["DifferenceInDifferences", "DifferenceInDifferencesResults"]


class DifferenceInDifferencesResults(Estimates):
    """The results of :class:`DifferenceInDifferences`.

    ``params["ATT"]`` is each cohort's mean effect from its adoption on, averaged by cohort size.
    """

    _model: DifferenceInDifferences | None = None

    def event_study(self) -> Estimates:
        """Average the cohorts' effects by the number of periods since adoption.

        Returns
        -------
        Estimates
            Named ``"-2"``, ``"0"``, ``"1"`` and so on. The base period is zero by construction,
            and is left out. ``plot()`` draws the event-study figure.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> results.event_study().params.index.tolist()
        ['-2', '0', '1']
        """
        return self._further("event_study")

    def by_cohort(self) -> Estimates:
        """Average each cohort's effects from its adoption on.

        Returns
        -------
        Estimates
            Named by the period of adoption.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> results.by_cohort().params.round(1).tolist()
        [1.9]
        """
        return self._further("by_cohort")

    def by_period(self) -> Estimates:
        """Average the effects of the cohorts that are treated in each period.

        Returns
        -------
        Estimates
            Named by the period.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> results.by_period().params.round(1).tolist()
        [1.9, 1.9]
        """
        return self._further("by_period")

    def group_time(self) -> Estimates:
        """Return each cohort's effect in each period but its base.

        Returns
        -------
        Estimates
            Named as ``ATT(2004, 2006)``: the cohort, and then the period.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> results.group_time().params.index.tolist()
        ['ATT(2, 0)', 'ATT(2, 2)', 'ATT(2, 3)']
        """
        return self._further("group_time")

    def pretrend_test(self, periods: int | None = None) -> ContrastResults:
        """Test that the event study is zero in the periods before the base.

        Parameters
        ----------
        periods : int, optional
            How many to test, back from the base. By default, all that the data can support.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Raises
        ------
        OptionError
            If there are fewer periods before the base than are asked for.

        Warns
        -----
        SmallSampleWarning
            If early periods are left out, since they rest on too few units.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> bool(results.pretrend_test().pvalue > 0.05)
        True
        """
        study = self.event_study()._estimates
        base = float(self._metadata.settings["base_period"])
        leads = [at for at, x in enumerate(study.labels) if float(x.name) < base][::-1]
        if not leads:
            raise OptionError("A pre-trend test needs a period before some cohort's base period.")
        count = len(leads) if periods is None else check_count("periods", periods, 1)
        if count > len(leads):
            raise OptionError(f"periods may be at most {len(leads)}; found {count}.")
        # A covariance of k estimates from d degrees of freedom is mostly noise once k nears d.
        is_supported = 2 * np.arange(len(leads)) < np.minimum.accumulate(study.df[leads])
        if periods is None and not is_supported.all():
            count = int(is_supported.sum())
            cause = (
                f"The test covers the last {counted(count, 'period')} before the base, of "
                f"{len(leads)}, since earlier ones rest on too few units."
            )
            announce([Finding(cause, SmallSampleWarning, "Choose the number with periods=.")])
        return hypotheses.wald_test(
            study, np.eye(len(study.labels))[leads[:count]], np.zeros(count)
        )

    def balance(self) -> pd.DataFrame:
        """Compare each cohort's covariates with those of its comparison units, at its base period.

        Returns
        -------
        DataFrame
            One row for each cohort and column, as in :meth:`MatchedSample.balance`. It describes
            the match for the cohort's first treated period.

        Raises
        ------
        OptionError
            If there are no covariates.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> results.balance().index.tolist()
        [('2', 'x')]
        """
        if "balance" not in self._metadata.statistics.tables:
            raise OptionError("There are no covariates to balance.")
        return self._metadata.table("balance")

    def overlap(self) -> pd.DataFrame:
        """Describe each cohort's comparison.

        Returns
        -------
        DataFrame
            One row a cohort: its size ``n`` and its number of ``comparison`` units, each with the
            fewest in any period; their effective number after matching; its units with
            ``no_counterpart``; and the ``method``: matching, or means if there is no covariate.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> results.overlap()["n"].tolist()
        [40]
        """
        return self._metadata.table("cohorts")

    @suggests_keywords
    def permutation_test(
        self,
        n_draws: int = 2000,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> PermutationTest:
        """Test the ATT by dealing the dates of adoption again, among the units or the ``groups``.

        Parameters
        ----------
        n_draws : int
            How many other assignments to draw. If there are no more than that, all are tried.
        rng, n_jobs, progress
            As in :meth:`IsotonicMatching.fit`. Each draw is a whole fit.

        Returns
        -------
        PermutationTest

        Raises
        ------
        OptionError
            If an option has a value that is not allowed, or the results hold no rows.
        DataError
            If no stratum holds both arms.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> results.permutation_test(n_draws=4, rng=1).pvalue
        0.2
        """
        if self._model is None:
            raise OptionError("A saved panel holds no rows to permute. Fit it again.")
        fit = partial(self._model._answer, options=QUIET)
        experiment = panel_experiment(self._model._design, fit)
        return PermutationTest("ATT", experiment, n_draws, rng, n_jobs, progress)

    def _further(self, name: str) -> Estimates:
        found = self._metadata.statistics.more(name)
        assert found is not None
        return self._derived(found)


class DifferenceInDifferences(DesignModel[DifferenceInDifferencesResults]):
    """Match each cohort to untreated units, and compare their changes over time.

    A cohort is the units that are first treated in one period. Its effect in another period is its
    change from its base period, less that of comparison units with the same covariates then.

    Parameters
    ----------
    formula : str
        ``outcome ~ treatment | covariates``, with ``1`` for no covariates. The treatment is each
        row's 0/1 status, or the period of first treatment, with 0 or a blank for never.
    data : DataFrame, Arrow table or dict of arrays
        One row for each unit and period. It is never changed.
    time : str or array_like
        The period: a number, a date, a pandas period or an ordered category.
    unit : str or array_like, optional
        Who is followed. Without it, the rows are repeated cross-sections, and the treatment must be
        the period of first treatment.
    comparison : {"never", "not-yet"}
        Compare with the units that are never treated, or also with those that are treated later.
    anticipation : int
        The periods before adoption in which units may already respond. The base moves back by it.
    never : optional
        The first treated period's code for the never treated, or a list of codes; a blank is then
        unknown, unless the list has NaN. By default, blanks, infinity and dates after the panel
        mean never, and so does 0 where it cannot be a period.
    flexible, treated, weights, groups, survey_strata, single_unit, exact, trim, boundary
        As in :class:`IsotonicMatching`. A panel's weights and strata are
        those of the base period, and a row of weight zero is dropped.
        Units are the clusters, unless ``groups`` gives larger ones.
    no_overlap, adjust, missing, subset, eval_env
        As in :meth:`IsotonicMatching.from_formula`.

    Notes
    -----
    This is our extension of the paper's estimator, backed by simulation only.

    References
    ----------
    Callaway, B. and Sant'Anna, P. H. C. (2021). Difference-in-differences with multiple time
    periods. *Journal of Econometrics*.

    Examples
    --------
    >>> rows = {"id": [1, 1, 2, 2, 3, 3], "year": [1, 2] * 3, "on": [0, 1, 0, 0, 0, 0]}
    >>> rows["y"] = [1.0, 5.0, 2.0, 3.0, 0.0, 2.0]
    >>> model = DifferenceInDifferences.from_formula("y ~ on | 1", rows, unit="id", time="year")
    >>> round(float(model.fit(n_boot=0, checks=False).params["ATT"]), 1)
    2.5
    """

    @suggests_keywords
    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        time: ColumnOption = None,
        unit: ColumnOption = None,
        comparison: Literal["never", "not-yet"] = "never",
        anticipation: int = 0,
        never: Any = None,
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
        if survey_strata is not None and groups is None:
            groups = unit  # the primary units, which would otherwise be single rows
        options = {
            "estimand": "att",
            "flexible": flexible,
            "treated": treated,
            "weights": weights,
            "groups": groups,
            "survey_strata": survey_strata,
            "single_unit": single_unit,
            "exact": exact,
            "trim": trim,
            "boundary": boundary,
            "no_overlap": no_overlap,
            "adjust": adjust,
            "missing": missing,
        }
        reading, self._options = IsotonicMatching._split(options)
        not_yet = check_choice("comparison", comparison, ("never", "not-yet")) == "not-yet"
        anticipation = check_count("anticipation", anticipation, 0)
        inputs, outcome = with_outcome(formula, data, eval_env, subset, reading)
        scope = Scope(inputs.table, {})
        units = read_columns("unit", unit, scope)
        times = read_columns("time", time, scope)
        if len(times) != 1 or len(units) > 1:
            raise OptionError(
                "time must give one column, and so must unit, as in unit='id', time='year'."
            )
        if not units and (trim is not None or self._options["no_overlap"] == "trim"):
            raise OptionError(
                "Repeated cross-sections cannot be trimmed: a cell's three matches would each keep "
                "other rows. Choose the population with subset=."
            )
        panel = read_panel(inputs, units[0] if units else None, times[0], never)
        self._design = PanelDesign.of(inputs, panel, outcome, not_yet, anticipation)
        announce(self._design.notes)

    def _fit(self, options: FitOptions) -> DifferenceInDifferencesResults:
        results = DifferenceInDifferencesResults(*self._answer(self._design, options))
        results._model = self
        return results

    def _answer(self, design: PanelDesign, options: FitOptions) -> Answer:
        own = self._options
        names = design.inputs.names(("0", "1"))
        title = "Matched difference in differences"
        if design.panel.follows_units:
            names = replace(names, groups=names.groups or str(design.panel.labels.name))
        else:
            title += ", on repeated cross-sections"
        metadata = FitMetadata(title, "att", names, (), Counts(0, 0), {}, flexible=own["flexible"])
        metadata = metadata.with_settings(
            adjustment="regression" if own["adjust"] else "none",
            exact_strata=", ".join(each.name for each in design.inputs.exact),
            trim=trim_words(own["trim"]),
            comparison="not yet treated" if design.not_yet else "never treated",
            base_period=str(design.base_time),
        )
        method = IsotonicMatching._method(own)
        refuses = own["no_overlap"] == "raise"
        fit_cohort = partial(CohortFit, design, method, options, refuses, metadata)
        return panel_effects(design, fit_cohort, metadata, options)
