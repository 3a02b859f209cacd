"""Match once, and ask many questions of the matched sample."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, NoReturn

import numpy as np

from isoate._data.columns.source import Source
from isoate._data.formula.factors import Scope, caller_names
from isoate._data.formula.parse import read_match_formula
from isoate._data.inputs import from_formula
from isoate._designs.imputed_match import ImputedMatch
from isoate._designs.match_base import Answerer
from isoate._designs.questions import MatchQuestions
from isoate._estimators.distance.pairs import PAIRS
from isoate._estimators.ipw import INVERSE_WEIGHTS
from isoate._estimators.isotonic import ISOTONIC
from isoate._inference.options import FitOptions
from isoate._matching.options import EstimandName, may_trim
from isoate._report.tables.summary import Summary
from isoate._results.views import BlockViews
from isoate._util.findings import announce, naming, one_per_kind, silenced
from isoate._util.options import check_choice, check_flag, suggests_keywords
from isoate._util.types import (
    ArrayLike,
    Boundary,
    ColumnOption,
    Default,
    EvalEnv,
    Frame,
    Level,
    Missing,
    NoOverlap,
    SingleUnit,
    Trim,
)
from isoate._weighting.method import DATA_OPTIONS, Options
from isoate._weighting.study import Study
from isoate._weighting.target import read_target
from isoate.exceptions import OptionError, StorageError

METHODS = {"isotonic": ISOTONIC, "ipw": INVERSE_WEIGHTS, "nearest": PAIRS}
_ATE: Any = Default("ate")


@suggests_keywords
def match(
    formula: str,
    data: Frame | Sequence[Frame],
    *,
    method: Literal["isotonic", "ipw", "nearest"] = "isotonic",
    estimand: EstimandName = _ATE,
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
    caliper: float | None = None,
    replace: bool = False,
    ratio: int = 1,
    score: ColumnOption = None,
    target: Frame | None = None,
    target_weights: ColumnOption = None,
    subset: ArrayLike | None = None,
    eval_env: EvalEnv = 0,
    checks: bool = True,
    progress: bool | None = None,
) -> Any:
    """Match on an isotonic propensity score, without looking at any outcome.

    Parameters
    ----------
    formula : str
        ``treatment ~ covariates``, such as ``"treat ~ age + C(region)"``. It is evaluated as
        Python, so never pass one from an untrusted source.
    data : DataFrame, Arrow table or dict of arrays
        It holds the outcomes too. The match keeps a copy, so later edits do not reach it. A list
        of imputed data sets is matched one by one, and every answer is pooled.
    method : {"isotonic", "ipw", "nearest"}
        ``"ipw"`` gives the logit weights of :class:`IPW`, which answer the same questions. They
        form no blocks, so ``exact``, ``adjust``, ``boundary`` and ``no_overlap`` are refused.
        ``"nearest"`` is greedy matching of pairs on a logit's log-odds. Its estimand is the ATT,
        or else the ATC. Under each, ``flexible=False`` gives the textbook estimator alone.
    estimand, flexible, treated, weights, groups, survey_strata, single_unit, exact, trim
        As in :class:`IsotonicMatching`. A column may be given by its name.
    boundary, no_overlap, adjust, missing
        As in :class:`IsotonicMatching`.
    caliper : float, optional
        For ``"nearest"``: how far a partner may be, in standard deviations of the log-odds.
    replace : bool
        For ``"nearest"``: whether a row may be the partner of several.
    ratio : int
        For ``"nearest"``: how many partners a row seeks. Each row gets its first before any gets
        a second, and one that finds fewer keeps those.
    score : str or array_like, optional
        Each row's probability of treatment, from a model of your own. It takes the place of the
        index, or of the logit. The covariates still serve the correction and the checks.
    target : DataFrame, optional
        The covariates of another population, for which the study is weighted to stand.
    target_weights : str or array_like, optional
        The target's sampling weights. By default, its column with the name of ``weights``, if any.
    subset, eval_env
        As in :meth:`IsotonicMatching.from_formula`.
    checks, progress
        As in :meth:`IsotonicMatching.fit`, for the match itself.

    Returns
    -------
    MatchedSample
        Or for a list of data sets, an :class:`ImputedMatch`; or with a target, a
        :class:`TargetedMatch`.

    References
    ----------
    Xu, M. and Otsu, T. (2025). Isotonic propensity score matching. *Econometric Theory*.
    arXiv:2207.08868.

    Examples
    --------
    >>> from isoate.datasets import load_nhefs
    >>> matched = match("qsmk ~ age + wt71 + C(sex)", load_nhefs())
    >>> matched.effects(["wt82_71", "I(wt82_71 > 5)"], n_boot=0).params.round(2).tolist()
    [3.2, 0.16]

    Raises
    ------
    FormulaError
        If the formula is malformed, or names a column that the data lack.
    OptionError
        If an option belongs to another ``method``, or ``target`` is combined with another estimand,
        trimming or ``"nearest"``.
    DataError
        If the treatment does not have two levels.
    OverlapError
        If the arms overlap too little to be matched.

    See Also
    --------
    multi_arm : A treatment with more than two levels.
    IsotonicMatching : The same match and one outcome, in a single model.
    """
    # Leave out an estimand that the user did not set, so that the method's own default applies.
    given = {name: value for name, value in locals().items() if not isinstance(value, Default)}
    name = check_choice("method", method, METHODS)
    if target is not None:
        _refuse_with_target(name, given)
    elif target_weights is not None:
        raise OptionError("target_weights needs a target; found none.")
    check_flag("flexible", flexible)
    _refuse_options_of_others(name, given)
    reading, weigh = METHODS[name].with_options(given)
    treatment, terms = read_match_formula(formula)
    names = caller_names(eval_env)
    checks = check_flag("checks", checks)

    def read(frame: Any) -> Study:
        scope = Scope(Source.copy_of(frame), names)
        if target is not None and isinstance(weights, str) and weights not in scope.source.names:
            raise OptionError(
                f"weights are the study's, and the data have no column {weights!r}. For weights "
                "that only the target has, pass target_weights=."
            )
        inputs = from_formula(formula, treatment, terms, scope, subset, reading)
        if target is not None:
            population = read_target(inputs, Scope(Source.copy_of(target), names), target_weights)
            inputs = dataclasses.replace(inputs, target=population)
        return Study(inputs, weigh, scope)

    if isinstance(data, dict) and data and all(np.ndim(each) == 2 for each in data.values()):
        data = list(data.values())  # imputed data sets, keyed by their numbers
    if isinstance(data, list | tuple) and len(data) < 2:
        raise OptionError(f"A list of imputed data sets needs two or more; found {len(data)}.")
    kind = MatchedSample if target is None else TargetedMatch
    if not isinstance(data, list | tuple):
        return kind(read(data), checks, progress)
    matches = []
    for number, frame in enumerate(data, 1):
        with naming(f"In data set {number}"), silenced():
            matches.append(kind(read(frame), checks, progress))
    return ImputedMatch(matches)


def _refuse_options_of_others(method: str, given: Options) -> None:
    """Refuse an option that was set, and that only another method has."""
    own = DATA_OPTIONS | METHODS[method].options
    for other, theirs in METHODS.items():
        for name, default in theirs.options.items():
            value = given.get(name, default)
            if name not in own and not (isinstance(value, str | int | None) and value == default):
                raise OptionError(
                    f"method={method!r} cannot honour {name}, which belongs to another way to "
                    f"match. Leave it out, or use method={other!r}."
                )


def _refuse_with_target(method: str, given: dict[str, Any]) -> None:
    if method == "nearest" or may_trim(given) or str(given.get("estimand", "ate")).lower() != "ate":
        raise OptionError(
            "The target is the whole population of the effect, so it cannot go with another "
            "estimand, with trimming or with method='nearest'. Choose the target's rows instead."
        )


class MatchedSample(MatchQuestions, BlockViews):
    """What :func:`match` returns: the match, its diagnostics, and the questions to ask of it.

    An outcome is a column's name or a term, such as ``"np.log(y)"``. One with missing values is
    matched again on its own rows, so every answer equals that of a separate fit. The methods
    that estimate take the keywords of :meth:`IsotonicMatching.fit`, and give its warnings, which
    their results keep in ``warnings``.
    """

    def __init__(self, study: Study, checks: bool, progress: bool | None) -> None:
        self._study = study
        self._studies = [study]
        weighting = study.weighting(progress=progress)
        findings = weighting.findings(checks)
        self._arrays = weighting.arrays
        self._metadata = weighting.metadata.noting(*one_per_kind(findings))
        self._announced = *self._metadata.notes, *findings
        study.data.source.is_matched = True
        announce(self._metadata.notes)

    def _ask(self, answer: Answerer, options: FitOptions, **columns: Any) -> Any:
        # Pass on the match's warnings, so that the question does not repeat them.
        return answer(self._study, dataclasses.replace(options, announced=self._announced))

    def __repr__(self) -> str:
        warned = "".join(f"; {type(warning).__name__}" for warning in self.warnings)
        blocks = f" in {self.n_blocks:,} blocks" if self._metadata.counts.blocks else ""
        return (
            f"<{type(self).__name__}: {self._metadata.names.formula}, {self.nobs:,} rows{blocks}"
            f"{warned}>"
        )

    def __reduce__(self) -> NoReturn:
        raise StorageError(
            "A MatchedSample holds your whole table and the variables of your code, so it is not "
            "saved. Save the estimates or matched_data(); the same call gives the same match again."
        )

    def __copy__(self) -> MatchedSample:
        return self  # it is immutable

    def __deepcopy__(self, memo: dict[int, Any]) -> MatchedSample:
        return self

    @property
    def score_terms(self) -> list[str]:
        """The terms that the search found the score to need, in formula syntax."""
        return list(self._metadata.statistics.score_terms or [])

    @suggests_keywords
    def summary(self, *, details: bool = False) -> Summary:
        """Summarise the match: its sample, balance and overlap.

        Parameters
        ----------
        details : bool
            Also show the index's coefficients, and the terms that were found for the score.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> matched.summary().as_text().splitlines()[0]
        'Isotonic propensity score matching: qsmk'
        """
        return Summary(self._described(), details=check_flag("details", details))


class TargetedMatch(MatchedSample):
    """What :func:`match` returns with ``target``. It answers every question for that population.

    ``balance()`` sets each arm against the target, and ``table_one()`` has a column for it.
    """
