"""What a panel's fit says of its cohorts."""

from collections import defaultdict
from collections.abc import Sequence

from isoate._designs.panel.contrasts import CellEffect
from isoate._designs.panel.design import PanelDesign
from isoate._inference.few_events import FEW
from isoate._inference.options import FitOptions
from isoate._util.findings import ON_SCREEN, Finding, counted, listed
from isoate.exceptions import DataWarning, OverlapWarning, SmallSampleWarning

_VERY_FEW = 5  # sampling units; below it, much of a cohort's variance is borrowed


def lacking_findings(design: PanelDesign, cohort: int, own: Sequence[CellEffect]) -> list[Finding]:
    """Say in which periods a cohort has no estimate; as a warning, if a gap costs it them all."""
    periods = design.panel.periods.names
    findings = []
    if left_out := max((each.cell.n_left_out for each in own), default=0):
        cause = f"Left out up to {counted(left_out)} whose exact stratum lacks a comparison."
        findings.append(
            Finding(cause, OverlapWarning, "Use coarser strata.", code="stratum_lacks_comparison")
        )
    treated = {at for at in design.periods_of(cohort) if design.event_time(cohort, at) >= 0}
    lacking = sorted(treated - {each.cell.period for each in own})
    if not lacking:
        return findings
    cause = (
        f"It has no estimate for {listed((periods[at] for at in lacking), quote=False)}, for "
        "want of "
        f"its own {design.noun}s, or of two to compare, both then and at its base, "
        f"{periods[design.bases[cohort]]}."
    )
    has_others = (design.cohorts_in_use > cohort + design.rules.anticipation).any()
    if len(lacking) < len(treated) or not has_others:
        return [*findings, Finding(cause)]
    remedy = "Check that its rows are complete. If they are, report the ATT as that of the others."
    return [*findings, Finding(f"{cause} So the ATT leaves it out.", DataWarning, remedy)]


def by_cohort(design: PanelDesign, findings: dict[int, list[Finding]]) -> list[Finding]:
    """Give each finding once, and name its cohorts unless it is about all."""
    names = defaultdict(list)
    for cohort, own in findings.items():
        for finding in (each for each in own if each not in design.notes):
            names[finding].append(design.panel.cohort_name(cohort))
    return [
        finding if len(own) == len(findings) else finding.about(f"For the {_cohorts(own)}")
        for finding, own in names.items()
    ]


def _cohorts(names: Sequence[str]) -> str:
    return f"cohort{'s' if len(names) > 1 else ''} of {listed(names, 8, quote=False)}"


def size_findings(
    design: PanelDesign, effects: Sequence[CellEffect], options: FitOptions
) -> list[Finding]:
    """Say what was done for small cohorts, and warn where an interval leans on that."""
    name = design.panel.cohort_name
    findings = []
    if options.n_boot and any(
        x.method == "matching" and not x.statistic.refit for each in effects for x in each.estimated
    ):
        text = "A cohort of few units is not matched again in the draws, which use its influence."
        findings.append(Finding(text, brief=ON_SCREEN))
    sizes = {each.cohort: each.compared.sizes for each in reversed(effects) if each.event_time >= 0}
    kind = "cluster" if design.clusters else design.noun
    if small := [name(cohort) for cohort in sorted(sizes) if sizes[cohort][1] < _VERY_FEW]:
        cause = (
            f"For the {_cohorts(small)}, under {_VERY_FEW} {kind}s are treated. Their "
            "intervals hold "
            f"only if their noise is near normal, and like that of a comparison {kind}."
        )
    elif (
        fewest := min(sum(x[1] for x in sizes.values()), max(x[0] for x in sizes.values()))
    ) < FEW:
        cause = (
            f"One arm has an effective number of only {fewest:.1f} {kind}s, so the standard "
            "errors are themselves noisy."
        )
    else:
        return findings
    remedy = "Report the ATT, which pools the cohorts, with its interval, which uses t."
    return [
        *findings,
        Finding(cause, SmallSampleWarning if options.checks else None, remedy, code="few_units"),
    ]
