"""Matched difference in differences, on a panel or on repeated cross-sections."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any, Literal

import numpy as np

from isoate._data.columns.read import Column
from isoate._data.columns.source import Source
from isoate._data.formula.factors import Scope, caller_names
from isoate._data.formula.parse import read_formula
from isoate._data.inputs import Expression, from_formula, read_columns, read_outcome
from isoate._designs.model import DesignModel
from isoate._designs.panel.design import PanelDesign, Rules, check_window
from isoate._designs.panel.effects import Asked, failures, panel_effects
from isoate._designs.panel.fit import PanelFit
from isoate._designs.panel.formula import check_outcome, with_covariates
from isoate._designs.panel.reading import read_panel
from isoate._designs.panel.results import DifferenceInDifferencesResults
from isoate._designs.panel.triple_difference import triple_differences
from isoate._designs.subgroups import none_estimated
from isoate._estimators.isotonic import ISOTONIC
from isoate._inference.metadata import Counts, FitMetadata
from isoate._inference.options import QUIET, FitOptions
from isoate._matching.options import may_trim
from isoate._records.answer import Answer
from isoate._util.findings import announce, naming, shown
from isoate._util.options import check_choice, check_count, suggests_keywords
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
from isoate.exceptions import DataError, OptionError, OverlapError


class DifferenceInDifferences(DesignModel):
    """Match each cohort to untreated units, and compare their changes over time.

    A cohort is the units that are first treated in one period. Its effect in another period is its
    change from its base period, less that of comparison units with the same covariates then.

    Parameters
    ----------
    formula : str
        ``outcome ~ treatment | covariates``, with ``1`` for no covariates. The treatment is each
        row's 0/1 status, or the period of first treatment, with 0 or a blank for never. Covariates
        are read at the base. The outcome may be one, and ``lag(y, 2)`` is read two periods earlier.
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
    window : pair of int, optional
        The first and the last event time to estimate, such as ``(-5, 5)``. Every average keeps to
        it.
    reversal : {"raise", "censor", "keep"}
        For a status that switches off: refuse it, follow the unit until then, or estimate the
        effect of having started.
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
        window: tuple[int, int] | None = None,
        reversal: Literal["raise", "censor", "keep"] = "raise",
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
        reading, self._method = ISOTONIC.with_options(locals() | {"estimand": "att"})
        not_yet = check_choice("comparison", comparison, ("never", "not-yet")) == "not-yet"
        rules = Rules(not_yet, check_count("anticipation", anticipation, 0), check_window(window))
        switches = check_choice("reversal", reversal, ("raise", "censor", "keep"))
        parts = read_formula(formula)
        names = caller_names(eval_env)
        scope = Scope(Source.copy_of(data), names)
        self._scope = Scope(scope.source, {})  # the caller's variables need not pickle
        self._outcome = Expression.of_code(parts.outcome, scope)
        # Read the covariates later: `lag` needs the units and the periods.
        inputs = from_formula(formula, parts.treatment, (), scope, subset, reading)
        units = read_columns("unit", unit, scope)
        times = read_columns("time", time, scope)
        if len(times) != 1 or len(units) > 1:
            raise OptionError(
                "time must give one column, and so must unit, as in unit='id', time='year'."
            )
        if not units and may_trim(self._method.options):
            raise OptionError(
                "Repeated cross-sections cannot be trimmed: a cell's three matches would each keep "
                "other rows. Choose the population with subset=."
            )
        self._panel = read_panel(inputs, units[0] if units else None, times[0], never, switches)
        self._inputs = with_covariates(inputs, parts.terms, self._panel, names)
        check_outcome(self._inputs, self._outcome, self._panel)
        self._design = PanelDesign.of(self._inputs, self._panel, self._outcome, rules)
        announce(self._design.notes)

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
        outcomes: str | Sequence[str] | None = None,
    ) -> DifferenceInDifferencesResults:
        """Estimate the effects, with analytic and bootstrap standard errors.

        Parameters
        ----------
        cov_type, n_boot, rng, n_jobs, progress, checks
            As in :meth:`IsotonicMatching.fit`.
        by : str, list of str or array_like, optional
            Subgroups, which are fixed for each unit. Each is compared with its own untreated units.
        outcomes : str or list of str, optional
            Columns or terms to estimate beside the formula's outcome.

        Returns
        -------
        DifferenceInDifferencesResults
            All its estimates have one covariance.

        Raises
        ------
        DataError
            If no cohort and comparison units are observed both before and after adoption, or ``by``
            varies within a unit.
        OverlapError
            If a cohort cannot be matched, and the model has ``no_overlap="raise"``.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> results.params.round(1).tolist()
        [1.9]
        """
        options = FitOptions.of(cov_type, n_boot, rng, n_jobs, progress, checks)
        options = replace(options, announced=tuple(self._design.notes))
        by_columns = read_columns("by", by, self._scope)
        designs, asked = self._designs(by_columns, outcomes)
        fits = self._fits(designs, asked, options)
        answer = panel_effects(fits, asked, self._described(designs), options)
        differences = None
        if by_columns:
            again = partial(self._answer, options=options)
            differences = cache(partial(triple_differences, answer.estimates.labels, fits, again))
        return DifferenceInDifferencesResults._of_model(answer, self, fits, differences)

    def _designs(
        self, by: Sequence[Column], outcomes: str | Sequence[str] | None
    ) -> tuple[list[PanelDesign], Asked]:
        """Return a design for each outcome and subgroup that can have one."""
        expressions = {self._outcome.name: self._outcome}
        for each in [outcomes] if isinstance(outcomes, str) else outcomes or ():
            if not isinstance(each, str):
                raise OptionError(f"outcomes takes columns' names or terms; found {shown(each)}.")
            expression = read_outcome(each, self._scope.with_names(caller_names(0)))
            check_outcome(self._inputs, expression, self._panel)
            expressions[expression.name] = expression
        if len(expressions) == 1 and not by:
            return [self._design], {(self._outcome.name, ""): None}
        panels = self._panel.subgroups(by, self._inputs.missing) if by else {"": self._panel}
        designs = []
        asked: Asked = dict.fromkeys(product(expressions, panels))
        for expression, (group, panel) in product(expressions.values(), panels.items()):
            with _for_one(asked, expression.name, group):
                rules = self._design.rules
                designs.append(PanelDesign.of(self._inputs, panel, expression, rules, group))
        return designs, asked

    def _answer(self, designs: Sequence[PanelDesign], options: FitOptions = QUIET) -> Answer:
        """Fit other designs with the same options, for triple differences and permutations."""
        if may_trim(self._method.options) and designs[0].in_reference is not None:
            raise OptionError(
                "A triple difference cannot be trimmed: its matches would each keep other units. "
                "Choose the population with subset=."
            )
        asked: Asked = dict.fromkeys((each.outcome_name, each.subgroup) for each in designs)
        fits = self._fits(designs, asked, options)
        return panel_effects(fits, asked, self._described(designs), options)

    def _fits(
        self, designs: Sequence[PanelDesign], asked: Asked, options: FitOptions
    ) -> list[PanelFit]:
        fits = []
        for each in designs:
            with _for_one(asked, each.outcome_name, each.subgroup):
                fits.append(PanelFit.of(each, self._method, options))
        if not fits:
            raise none_estimated(failures(asked))
        return fits

    def _described(self, designs: Sequence[PanelDesign]) -> FitMetadata:
        base_times = [x.event_time(*base) for x in designs for base in x.bases.items()]
        design = self._design
        own = self._method.options
        names = design.inputs.names(("0", "1"))
        title = "Matched difference in differences"
        if design.panel.follows_units:
            names = replace(names, groups=names.groups or str(design.panel.labels.name))
        else:
            title += ", on repeated cross-sections"
        window = design.rules.window
        metadata = FitMetadata(title, "att", names, (), Counts(0, 0), {}, flexible=own["flexible"])
        return metadata.with_settings(
            adjustment="regression" if own["adjust"] else "none",
            exact_strata=", ".join(each.name for each in design.inputs.exact),
            trim=own["trim"],
            comparison="not yet treated" if design.rules.not_yet else "never treated",
            base_period=int(max(base_times, default=-1)),
            earliest_base=int(min(base_times)) if len(set(base_times)) > 1 else None,
            window=(float(window[0]), float(window[1])) if np.isfinite(window[0]) else None,
        )


@contextmanager
def _for_one(asked: Asked, outcome: str, subgroup: str) -> Iterator[None]:
    """Record a subgroup's error in ``asked`` and carry on. With no subgroup, raise it."""
    try:
        with naming(f"For {outcome}") if len(asked) > 1 and not subgroup else nullcontext():
            yield
    except (DataError, OverlapError) as error:
        if not subgroup:
            raise
        asked[outcome, subgroup] = error
