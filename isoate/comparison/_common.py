"""What the estimators on a fitted score check, record and report alike."""

from dataclasses import dataclass, replace

import numpy as np

from isoate._base.model import Options
from isoate._data.sample import DesignMatrix, Outcome, Sample
from isoate._diagnostics.bias import USE_FLEXIBLE
from isoate._diagnostics.overlap import NARROW
from isoate._diagnostics.support import outside_support, overlap_findings, trim_findings
from isoate._inference.estimate_set import Influence
from isoate._means.record import FitArrays, FitMetadata
from isoate._questions.review import Analysis, Reviewer
from isoate._util.arrays import Flags, Floats, Ints
from isoate._util.findings import Finding
from isoate._util.lazy import Lazy
from isoate._util.options import check_choice
from isoate._weights.data import EstimationData
from isoate._weights.logit import Score
from isoate._weights.options import Limits, check_trim
from isoate._weights.rule import LINKS, ScoreRule, score_design
from isoate.exceptions import OptionError


def check_shared(options: Options) -> None:
    """Check the options that all five estimators have."""
    options["link"] = check_choice("link", options["link"], LINKS)
    options["trim"] = check_trim(options["trim"])


def refuse_exact(estimator: str, options: Options) -> None:
    """Refuse exact strata for an estimator that weights."""
    if options["exact"] is not None:
        raise OptionError(
            f"{estimator} cannot honour exact: it weights rows, and forms no matched sets to keep "
            "within a stratum. Add the columns to the covariates, or use IsotonicMatching, "
            "Stratification, NearestNeighborMatching or RadiusMatching."
        )


@dataclass(frozen=True)
class RowFit:
    """What an estimator without blocks found.

    ``target`` is T over its mean, and ``terms`` add up to the means' influence; neither holds
    the sampling weights. ``kept`` rows passed ``trim``, and ``lost`` ones then found no match.
    With ``is_bounded``, every other row has a counterpart within a stated distance. ``leverage_correction``
    is each row's weighted noise that the terms miss.
    """

    means: Floats
    scores: Floats
    weights: Floats
    target: Floats
    kept: Flags
    terms: dict[str, Floats]
    lost: Ints | None = None
    is_bounded: bool = False
    leverage_correction: Floats | None = None


@dataclass(frozen=True)
class Setting:
    """A sample and an outcome, ready for a score whose ``design`` includes any exact strata."""

    sample: Sample
    outcome: Outcome
    estimand: str
    trim: Limits
    design: DesignMatrix
    columns_kept: Ints | None
    data: EstimationData

    @classmethod
    def of(cls, sample: Sample, outcome: Outcome, options: Options) -> "Setting":
        """Prepare a model's data."""
        design, kept = score_design(sample, ())
        data = EstimationData.of(sample, design)
        return cls(sample, outcome, options["estimand"], options["trim"], design, kept, data)

    def metadata(self, title: str, settings: dict[str, str]) -> FitMetadata:
        """Describe the analysis."""
        metadata = FitMetadata.of(self.sample, title, self.estimand, settings)
        return replace(metadata, outcome=self.outcome.name)

    def rule(self, score: Score) -> ScoreRule:
        """Express a fitted score in the design's own units."""
        basis, intercept = self.design.basis, float(score.coefficients[0])
        slopes = score.coefficients[1:] @ basis.transform
        return ScoreRule(basis.center, slopes, intercept, score.link, kept=self.columns_kept)

    def record(
        self,
        metadata: FitMetadata,
        fit: RowFit,
        score: Score | None,
        findings: list[Finding],
        checks: bool,
        **arrays: Floats,
    ) -> Analysis:
        """Record an estimator without blocks, and say how its rows overlap."""
        sample, data = self.sample, self.data
        unmatched = lost = np.arange(0) if fit.lost is None else fit.lost
        if not fit.is_bounded:
            unmatched = np.union1d(
                lost, outside_support(sample, fit.scores, fit.kept, self.estimand)
            )
        by_row = Lazy(
            propensity=fit.scores,
            weights=fit.weights,
            target=data.weigh(fit.target),
            outcome=self.outcome.values,
            terms={name: each[1] - each[0] for name, each in fit.terms.items()},
            **arrays,
        )
        matched = FitArrays(sample, by_row, unmatched, self.rule(score) if score else None)
        findings = trim_findings(sample, fit.scores, fit.kept, self.estimand, self.trim) + findings
        findings += overlap_findings(matched, fit.kept, self.estimand) if checks else []
        counts = {"unmatched": len(unmatched), "trimmed": int((~fit.kept).sum()) + len(lost)}
        metadata = replace(metadata, counts=metadata.counts | counts)
        return Analysis(metadata, matched, fit.means, self._influence(fit), findings)

    def reviewed(
        self, analysis: Analysis, checks: bool, balances_columns: bool = False, tilts: bool = True
    ) -> tuple[Analysis, Reviewer]:
        """Add the checks of the match, and return the checker of the estimate.

        Only an estimator that ``tilts`` can follow the advice to weight by overlap.
        """
        reviewer = Reviewer(self.sample, self.design, self.data, USE_FLEXIBLE, balances_columns)
        findings = list(analysis.findings)
        findings += reviewer.match_findings(analysis.matched, self.estimand) if checks else []
        if not tilts:
            limits = "trim='optimal'" if self.trim is None else "narrower limits for trim"
            advice = f"Use {limits}, which changes the population."
            findings = [replace(x, remedy=x.remedy.replace(NARROW, advice)) for x in findings]
        return replace(analysis, findings=findings), reviewer

    def _influence(self, fit: RowFit) -> Influence | None:
        if not fit.terms:
            return None
        values = self.data.weigh(np.sum(list(fit.terms.values()), axis=0))
        leverage_correction = self.data.arms() * (
            0.0 if fit.leverage_correction is None else fit.leverage_correction
        )
        return Influence(
            lambda chunk: (values[:, chunk], leverage_correction[:, chunk]),
            lambda: self.data.arms() * fit.weights,
            self.sample.n_rows,
        )
