"""Notes and warnings on a panel's cohorts."""

from collections import defaultdict
from collections.abc import Callable, Sequence

from isoate._designs.panel.contrasts import CellEffect
from isoate._designs.panel.design import PanelDesign
from isoate._inference.few_events import FEW
from isoate._inference.options import FitOptions
from isoate._util.findings import ON_SCREEN, Finding, counted, listed
from isoate.exceptions import DataWarning, OverlapWarning, SmallSampleWarning

_VERY_FEW = 5  # with fewer sampling units, the variance rests largely on the controls'


def lacking_findings(design: PanelDesign, cohort: int, own: Sequence[CellEffect]) -> list[Finding]:
    """Report a cohort's periods with no estimate. Warn if missing data cost it all of them."""
    periods = design.panel.periods.names
    findings = []
    left_out = max((each.cell.n_left_out for each in own), default=0)
    if left_out:
        cause = f"Left out up to {counted(left_out)} whose exact stratum lacks a comparison."
        findings.append(
            Finding(cause, OverlapWarning, "Use coarser strata.", code="stratum_lacks_comparison")
        )
    treated = {at for at in design.periods_of(cohort) if design.event_time(cohort, at) >= 0}
    lacking = sorted(treated - {each.cell.period for each in own})
    if not lacking:
        return findings
    cause = (
        f"It has no estimate for {listed((periods[at] for at in lacking), quote=False)}, for want "
        f"of its own {design.noun}s, or of two to compare, both then and at its base, "
        f"{periods[design.bases[cohort]]}."
    )
    has_others = (design.cohorts_in_use > cohort + design.rules.anticipation).any()
    if len(lacking) < len(treated) or not has_others:
        return [*findings, Finding(cause)]
    remedy = "Check that its rows are complete. If they are, report the ATT as that of the others."
    return [*findings, Finding(f"{cause} So the ATT leaves it out.", DataWarning, remedy)]


def once_each(
    by_part: Sequence[tuple[str, Sequence[Finding]]], describe: Callable[[list[str]], str]
) -> list[Finding]:
    """List each finding once, and ``describe`` the parts that have it, unless all do."""
    names = defaultdict(list)
    for name, findings in by_part:
        for finding in dict.fromkeys(findings):
            names[finding].append(name)
    return [
        finding if len(own) == len(by_part) else finding.about(f"For {describe(own)}")
        for finding, own in names.items()
    ]


def the_cohorts(names: Sequence[str]) -> str:
    """Name some cohorts in a sentence."""
    return f"the cohort{'s' if len(names) > 1 else ''} of {listed(names, 8, quote=False)}"


def size_findings(
    design: PanelDesign, effects: Sequence[CellEffect], options: FitOptions
) -> list[Finding]:
    """Report cohorts too small to match in each draw, and warn of few sampling units."""
    name = design.panel.cohort_name
    findings = []
    if options.n_boot and any(
        x.method == "matching" and not x.statistic.refit for each in effects for x in each.estimated
    ):
        text = "A cohort of few units is not matched again in the draws, which use its influence."
        findings.append(Finding(text, brief=ON_SCREEN))
    sizes = {each.cohort: each.compared.sizes for each in reversed(effects) if each.event_time >= 0}
    kind = "cluster" if design.clusters else design.noun
    small = [name(cohort) for cohort in sorted(sizes) if sizes[cohort][1] < _VERY_FEW]
    controls, treated = zip(*sizes.values(), strict=True)
    fewest = min(sum(treated), max(controls))  # the cohorts are disjoint, but share their controls
    if small:
        cause = (
            f"For {the_cohorts(small)}, under {_VERY_FEW} {kind}s are treated. Their intervals "
            f"hold only if their noise is near normal, and like that of a comparison {kind}."
        )
    elif fewest < FEW:
        cause = (
            f"One arm has an effective number of only {fewest:.1f} {kind}s, so the standard "
            "errors are themselves noisy."
        )
    else:
        return findings
    remedy = "Report the ATT, which pools the cohorts, with its interval, which uses t."
    warning = SmallSampleWarning if options.checks else None
    return [*findings, Finding(cause, warning, remedy, code="few_units")]
