"""One isotonic match of one sample, on which any number of outcomes can be analysed."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np

from isoate._data.sample import Outcome, Sample
from isoate._data.variables import column_code
from isoate._diagnostics.bias import curvature_findings, imbalance_findings
from isoate._diagnostics.overlap import NARROW, left_out_findings, thin_block_findings
from isoate._diagnostics.precision import convergence_findings, regression_findings
from isoate._inference.bootstrap import FitOptions, Task
from isoate._means import pipeline
from isoate._means.adjustment import Adjustment
from isoate._means.correction import outcome_designs
from isoate._means.paper import BlockFit, index_errors
from isoate._means.record import FitArrays, FitMetadata
from isoate._means.regression import OutcomeDesign
from isoate._questions.blocks import block_analysis, block_arrays, block_counts
from isoate._questions.review import Analysis, Reviewer
from isoate._util.arrays import Floats
from isoate._util.findings import Finding, Note, counted, guarded
from isoate._weights.data import EstimationData
from isoate._weights.options import MatchOptions, capped_notes, end_sizes
from isoate._weights.rule import score_design, step_rule
from isoate._weights.search.find import TermSearch
from isoate._weights.search.terms import Term, term_codes

TITLE = "Isotonic propensity score matching"
_RARE_SHARE = 0.15


class Matcher:
    """Searches for the score's terms if the plan is flexible, matches, and records the match."""

    def __init__(self, sample: Sample, plan: MatchOptions, progress: bool | None = None) -> None:
        self.sample, self.plan = sample, plan
        design, kept = score_design(sample, ())
        data = EstimationData.of(sample, design)
        terms: tuple[Term, ...] = ()
        if plan.flexible:
            self._searcher = TermSearch(sample, data)
            if terms := self._searcher.score_terms(progress):
                design, kept = score_design(sample, terms)
                data = EstimationData.of(sample, design)
        self.match = match = pipeline.find_match(data, plan)
        self._design = design
        self.rule = replace(step_rule(design, match.blocks, match.score), terms=terms, kept=kept)
        self.reviewer = Reviewer(sample, design, data, self._remedy(), plan.adjust)

        end_size = end_sizes(plan.boundary, data)[1]
        arrays = block_arrays(match).plus(index=self._index_values)
        # A function cannot be saved, so the record holds the size that it gave.
        saved = replace(plan, boundary=end_size) if callable(plan.boundary) else plan
        self.matched = FitArrays(sample, arrays, match.unmatched, self.rule, saved)
        self.metadata, self._checked = self._metadata(end_size), cache(self._check)

    def noting(self, dropped: list[Note]) -> "Matcher":
        """Return the same match, with one question's reasons for the rows that it lacks."""
        twin = copy.copy(self)
        twin.metadata = replace(self.metadata, notes=(*dropped, *self.metadata.notes))
        return twin

    def findings(self, checks: bool) -> list[Finding]:
        """Say what the match did to the rows and, with ``checks``, what is wrong with it."""
        sample, match, plan = self.sample, self.match, self.plan
        findings = left_out_findings(sample, match, plan)
        findings += [Finding(note.text) for note in capped_notes(plan.boundary, match.data)]
        if len(match.weight) == 1:
            kind = "regression-adjusted " if plan.adjust or plan.flexible else ""
            findings.append(
                Finding(f"There is one block, so the effect is the {kind}difference in means.")
            )
        elif len(self._design.names) == 1 and self.rule.slopes[0] < 0:
            findings.append(Finding(f"The score is decreasing in {self._design.names[0]!r}."))
        return findings + (self._checked() if checks else [])

    def analyse(self, outcome: Outcome, run: FitOptions) -> tuple[Analysis, list[OutcomeDesign]]:
        """Fit one outcome. A flexible plan also gives the designs that its draws must keep."""
        sample, match, designs = self.sample, self.match, []
        metadata, matched = self.metadata, self.matched
        if self.plan.flexible:
            score = matched.arrays["propensity"]
            designs = outcome_designs(
                self._searcher, match.data, outcome.centred, score, run.progress
            )
            indices = designs[0].variables[len(sample.variables) :]
            curves = [index.name for index in indices]
            treatment = sample.names.treatment
            treatment = treatment if treatment.endswith(")") else column_code(treatment)
            terms = [
                term for term in (*designs[0].terms, *self.rule.terms) if term.group not in curves
            ]
            metadata = metadata.with_figures(
                outcome_terms=term_codes(terms, sample.variables, treatment), outcome_curves=curves
            )
            matched = replace(matched, outcome_terms=tuple(tuple(each.terms) for each in designs))
            matched = matched.with_arrays(indices=[index.values for index in indices])
        fit = pipeline.fit_outcome(match, outcome.centred, self.plan, designs, sample.clusters)

        def adjusted() -> float:
            means = (
                fit.means
                if self.plan.adjust
                else BlockFit(match, outcome.centred, Adjustment(match)).means
            )
            return float(means[1] - means[0])

        metadata = metadata.with_figures(adjusted=adjusted)
        return block_analysis(
            metadata, matched, self.findings(run.checks), match, fit, outcome
        ), designs

    def task(self, outcomes: list[Outcome], designs: list[list[OutcomeDesign]]) -> Task:
        """Return what a draw computes: one new match, and the two means of each outcome."""
        statistic = pipeline.Means(self.plan, [outcome.centred for outcome in outcomes], designs)
        return Task(statistic, self.match.data, 2 * len(outcomes))

    def _check(self) -> list[Finding]:
        match, remedy = self.match, self.reviewer.remedy
        findings = thin_block_findings(match) + self.reviewer.match_findings(
            self.matched, self.plan.estimand
        )
        if self.plan.flexible:
            findings += guarded(
                "imbalance", lambda: imbalance_findings(self.matched, self.plan.estimand, NARROW)
            )
        if remedy and (index := match.blocks.index):
            findings += guarded(
                "specification", lambda: curvature_findings(self.sample, match, remedy)
            )
            findings += convergence_findings(
                index, "Use flexible=True, whose index needs no solver."
            )
        if remedy and self.plan.adjust:
            findings += regression_findings(
                match.data,
                "that can add more noise than it removes, and intervals miss more often than "
                "they claim",
                "Use flexible=True in place of adjust, or adjust for fewer columns.",
            )
        return findings

    def _remedy(self) -> str | None:
        if self.plan.flexible:
            return None
        text = "Refit with flexible=True, which finds such terms and balances them."
        share = self.sample.smaller_arm / self.sample.n_rows
        if share < _RARE_SHARE and self.plan.boundary != "smaller-arm":
            text += (
                f" It also uses boundary='smaller-arm', which suits an arm with {share:.1%} of "
                "the rows."
            )
        return text

    def _metadata(self, end_size: int) -> FitMetadata:
        sample, plan, match, rule = self.sample, self.plan, self.match, self.rule
        adjustment = counted(len(match.data.regressors), "column") if plan.adjust else "none"
        settings = {
            "End size": f"{end_size:,}",
            "Adjustment": "searched terms" if plan.flexible else adjustment,
        }
        if sample.exact:
            settings["Exact strata"] = ", ".join(each.name for each in sample.exact.variables)
            del settings["End size"]  # each stratum has its own
        if plan.trim is not None:
            settings["Trim"] = (
                plan.trim if isinstance(plan.trim, str) else "{:g} to {:g}".format(*plan.trim)
            )
        metadata, index = FitMetadata.of(sample, TITLE, plan.estimand, settings), match.blocks.index
        assert index is not None
        is_papers = not plan.flexible and sample.exact is None
        return replace(metadata, counts=metadata.counts | block_counts(match)).with_figures(
            flexible=plan.flexible,
            index_names=list(self._design.names),
            index_slopes=rule.slopes / rule.length,
            index_errors=lambda: (
                index_errors(sample, match, rule.slopes) if is_papers else rule.slopes * np.nan
            ),
            criterion=index.criterion,
            steps=index.steps,
            end_size=end_size,
            score_terms=term_codes(rule.terms, sample.variables),
        )

    def _index_values(self) -> Floats:
        assert self.match.blocks.index is not None
        return self.rule.index_values(self.match.blocks.index.tied_values(self.match.data))
