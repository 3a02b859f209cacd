"""Read a question's outcomes and terms from a match's data, and find the weights that suit them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from isoate._data.build import outcome_on
from isoate._data.formula.coding import TermCovariates
from isoate._data.formula.factors import Scope, caller_names
from isoate._data.formula.parse import FormulaTerm, read_terms
from isoate._data.inputs import Expression, read_columns, read_outcome
from isoate._data.sample import Outcome
from isoate._data.variables import column_code
from isoate._designs.subgroups import Grouping
from isoate._util.findings import Finding, listed, shown
from isoate._util.types import ArrayLike, ColumnOption
from isoate._weighting.study import Method, Study
from isoate._weighting.weighting import Weighting
from isoate.exceptions import FormulaError, OptionError


@dataclass(frozen=True)
class Reader:
    """A ``study`` with its data, and the ``model`` class and checked options that weight it."""

    study: Study
    data: Scope
    model: Any
    options: dict[str, Any]

    @property
    def method(self) -> Method:
        """The match's method of weighting."""
        return self.model._method(self.options)

    def scope(self) -> Scope:
        """Return the data, with the variables that the calling code has now."""
        return self.data.with_names(caller_names(0))

    def expression(self, outcome: str | ArrayLike, role: str = "y") -> Expression:
        """Read an outcome, which the match must not use."""
        expression = read_outcome(outcome, self.scope(), role)
        if isinstance(outcome, str):
            self.study.inputs.check_outcome(expression)
        return expression

    def subgroups(self, by: ColumnOption, each: ColumnOption) -> Grouping:
        """Read the options ``by`` and ``each``."""
        if each is None:
            return Grouping(read_columns("by", by, self.data))
        if by is not None:
            raise OptionError("by crosses its columns, and each takes them in turn. Give one.")
        return Grouping(read_columns("each", each, self.data), one_at_a_time=True)

    def terms(self, on: object) -> TermCovariates:
        """Read the option ``on``. One column may be named without quotes, whatever its name."""
        if isinstance(on, list | tuple) and all(isinstance(each, str) for each in on):
            on = " + ".join(on)
        if isinstance(on, str) and self.data.source.find(on) is not None:
            on = column_code(on)
        elif isinstance(on, str) and on == "propensity":
            raise OptionError(
                "For the effect along the score, call effect_curve(). With knots=2, it is a line."
            )
        if not isinstance(on, str) or not (terms := read_terms(on)):
            raise OptionError(f"on must be terms, such as 'inc + age'; found {shown(on)}.")
        return TermCovariates(terms, self.scope())

    def with_terms(self, terms: Sequence[FormulaTerm], outcome: Expression) -> "Reader":
        """Return a reader with more covariates, but not the treatment or the outcome."""
        joined = dict.fromkeys((*self._covariates.coder.terms, *terms))
        inputs = replace(self.study.inputs, covariates=TermCovariates(list(joined), self.scope()))
        try:
            inputs.check_apart("treatment", inputs.treatment)
            inputs.check_outcome(outcome)
        except FormulaError:
            raise FormulaError(
                "The terms must be from before the treatment; the treatment or the outcome is "
                f"among {listed(':'.join(term) for term in terms)}. Leave it out."
            ) from None
        return replace(self, study=Study(inputs, self.options, self.method))

    def weighted(
        self,
        outcome: Expression,
        progress: bool | None,
        terms: TermCovariates | None = None,
    ) -> tuple[Weighting, Outcome]:
        """Weight the rows that have an outcome, so that the arms are alike in any ``terms`` too."""
        study = self.study
        needed = list(outcome.columns.values())
        notes = []
        if terms:
            needed += terms.columns.values()
            matched = {*self._covariates.columns, *(each.name for each in study.inputs.exact)}
            unmatched = {code for code, x in terms.coder.factors.items() if set(x.keys) - matched}
            if new := [term for term in terms.coder.terms if unmatched.intersection(term)]:
                study = self.with_terms(new, outcome).study
                names = listed(":".join(term) for term in new)
                notes.append(
                    Finding(f"The rows are matched again, with {names} as covariates too.")
                )
        weighting = study.weighting(needed, progress)
        return weighting.noting(notes), outcome_on(outcome, weighting.sample)

    @property
    def _covariates(self) -> TermCovariates:
        covariates = self.study.inputs.covariates
        assert isinstance(covariates, TermCovariates)  # a match is made from a formula
        return covariates
