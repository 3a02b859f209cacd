"""The effects of each cohort in each period, and their averages (Callaway and Sant'Anna 2021)."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd

from isoate._data.columns.text import require_numbers
from isoate._data.sample import Rows
from isoate._inference.bootstrap import FitOptions
from isoate._inference.covariance import Influence
from isoate._inference.driver import Answer, Part, infer
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._inference.few_events import FEW
from isoate._inference.metadata import Counts, FitMetadata, known
from isoate._inference.units import Assignment
from isoate._questions.panel.contrasts import CohortFit, Estimated
from isoate._questions.panel.design import GroupTime, PanelDesign
from isoate._questions.study import naming
from isoate._util.arrays import Floats, Ints
from isoate._util.findings import Finding, announce, counted, listed, one_per_kind
from isoate.exceptions import DataError, DataWarning, OverlapWarning, SmallSampleWarning

_VERY_FEW = 5  # sampling units; below it, much of a cohort's variance is borrowed


@dataclass(frozen=True)
class _Effect:
    """A cohort's effect in one period: its ``cell``'s contrasts, as they were ``estimated``."""

    cohort: int
    cell: GroupTime
    estimated: list[Estimated]
    event_time: int

    @property
    def compared(self) -> Estimated:
        return self.estimated[-1]

    @property
    def parts(self) -> list[Part]:
        """The contrasts. Only the last has the cohort and its comparison as its two arms."""
        parts = []
        for each in self.estimated:
            assert each.part.influence is not None
            influence = replace(each.part.influence, cohort=self.cohort)
            if each is not self.compared:
                influence = replace(influence, weights=partial(np.zeros, (2, influence.n_rows)))
            parts.append(replace(each.part, influence=influence))
        return parts


def panel_effects(
    design: PanelDesign,
    fit_cohort: Callable[[], CohortFit],
    metadata: FitMetadata,
    options: FitOptions,
) -> Answer:
    """Estimate the ATT, with the effects by event time, cohort, period and cell beside it."""
    effects, findings, private_levels = _cohort_effects(design, fit_cohort)
    cohorts = list(dict.fromkeys(each.cohort for each in effects))
    notes = [*_by_cohort(design, findings), *_size_findings(design, effects, options)]
    announce(notes)

    contrasts = [own for each in effects for own in each.estimated]
    sizes = _sizes(design, effects, cohorts, metadata)
    averages = {
        name: partial(_averaged, effects, cohorts, labels, weights)
        for name, (labels, weights) in _averages(design, effects).items()
    }
    parts = [*(part for each in effects for part in each.parts), sizes]
    estimates, metadata, rows = infer(parts, options, units_of=design.units_of, averages=averages)

    is_read = np.zeros(len(design.inputs.index), dtype=bool)
    for each in effects:
        is_read[each.cell.rows] = True
    counts = Counts(
        given=len(is_read),
        used=int(is_read.sum()),
        clusters=sizes.units.count if design.clusters else None,
        strata=sizes.units.n_strata or None,
        units=len(rows.numbers) if design.panel.follows_units else None,
        periods=len(design.panel.rows),
        cohorts=len(cohorts),
    )
    methods = {each.method for each in contrasts}
    metadata = replace(
        metadata,
        counts=counts,
        notes=tuple(dict.fromkeys([*design.notes, *notes, *metadata.notes])),
        flexible=metadata.flexible and "matching" in methods,
        private_levels=tuple(sorted(private_levels)),
    )
    if metadata.flexible:
        metadata = metadata.with_settings(adjustment="searched terms")
    metadata = metadata.with_tables(cohorts=known(_overlap(design, effects, cohorts)))
    if balance := _balance(design, effects):
        metadata = metadata.with_tables(balance=balance)
    return Answer(estimates, metadata, rows)


def _cohort_effects(
    design: PanelDesign, fit_cohort: Callable[[], CohortFit]
) -> tuple[list[_Effect], dict[int, list[Finding]], set[str]]:
    effects = []
    findings = {}
    private_levels: set[str] = set()
    for cohort in design.cohorts:
        fit = fit_cohort()
        cells = list(design.cells(cohort))
        own = []
        with naming(f"For the cohort of {design.panel.cohort_name(cohort)}"):
            # A trend that the match leaves unequal has had longest to grow in the last period.
            for cell in cells if cells and design.event_time(cohort, cells[-1].period) >= 0 else ():
                found = [
                    fit.estimate(x, at, cell is cells[-1]) for at, x in enumerate(cell.contrasts)
                ]
                if all(found):
                    event_time = design.event_time(cohort, cell.period)
                    own.append(_Effect(cohort, cell, list(filter(None, found)), event_time))
        findings[cohort] = one_per_kind(fit.findings + _lacking_findings(design, cohort, own))
        private_levels |= fit.private_levels
        effects += own if any(each.event_time >= 0 for each in own) else []
    if not effects:
        hint = (
            "Its dates may need rounding to years."
            if design.panel.follows_units
            else (
                "Without unit=, the treatment is the first treated period, also in the rows from "
                "before it."
            )
        )
        raise DataError(
            f"No cohort has {design.noun}s that are seen both before and after their "
            "treatment, and "
            f"two comparison ones, in different clusters, that are seen then too. The data have "
            f"{len(design.panel.rows)} periods. {hint}"
            + "".join(f" {note.text}" for note in design.panel.notes)
        )
    return effects, findings, private_levels


def _lacking_findings(design: PanelDesign, cohort: int, own: Sequence[_Effect]) -> list[Finding]:
    """Say in which periods a cohort has no estimate; as a warning, if a gap costs it them all."""
    periods = design.panel.periods.names
    findings = []
    if left_out := max((each.cell.n_left_out for each in own), default=0):
        cause = f"Left out up to {counted(left_out)} whose exact stratum lacks a comparison."
        findings.append(Finding(cause, OverlapWarning, "Use coarser strata."))
    treated = {at for at in range(len(periods)) if design.event_time(cohort, at) >= 0}
    lacking = sorted(treated - {each.cell.period for each in own})
    if not lacking:
        return findings
    cause = (
        f"It has no estimate for {listed((periods[at] for at in lacking), quote=False)}, for "
        "want of "
        f"its own {design.noun}s, or of two to compare, both then and at its base, "
        f"{periods[design.bases[cohort]]}."
    )
    has_others = (design.cohorts_in_use > cohort + design.anticipation).any()
    if len(lacking) < len(treated) or not has_others:
        return [*findings, Finding(cause)]
    remedy = "Check that its rows are complete. If they are, report the ATT as that of the others."
    return [*findings, Finding(f"{cause} So the ATT leaves it out.", DataWarning, remedy)]


def _sizes(
    design: PanelDesign, effects: Sequence[_Effect], cohorts: Sequence[int], metadata: FitMetadata
) -> Part:
    """Return each cohort's total weight, a sum over units with an influence of its own."""
    panel = design.panel
    column = design.inputs.columns.get("weights")
    weights = np.zeros(len(panel.labels))
    is_member = np.isin(panel.adoption.cohorts, cohorts)
    for contrast in (own for each in effects for own in each.cell.contrasts):
        is_new = is_member[contrast.units] & (contrast.treated | (not panel.follows_units))
        rows = contrast.rows[is_new]
        weights[contrast.units[is_new]] = (
            require_numbers("The weights", column.take(rows)) if column else 1.0
        )
    is_used = np.zeros(len(weights), dtype=bool)
    for each in effects:
        for own in each.estimated:
            is_used[own.part.rows.numbers] = True
    units = np.flatnonzero(is_used)
    terms = np.equal.outer(cohorts, panel.adoption.cohorts[units]) * weights[units] / weights.max()
    none = np.broadcast_to(0.0, terms.shape)
    influence = Influence.of_effects(terms, none, none[0], Assignment(is_member[units]))
    influence = replace(influence, cohort=-1)
    labels = [Label("", outcome=design.outcome_name)] * len(cohorts)
    sizes = terms.mean(axis=1)
    return Part(
        sizes,
        Rows(panel.labels, units),
        design.units_of(units),
        is_member[units],
        metadata,
        labels,
        influence,
    )


def _averages(
    design: PanelDesign, effects: Sequence[_Effect]
) -> dict[str, tuple[list[Label], Floats]]:
    """Name each average, and give each cell's weight in it, before the cohorts' sizes."""
    cohort, period, event_time = np.array(
        [(x.cohort, x.cell.period, x.event_time) for x in effects]
    ).T
    names = design.panel.periods.names
    is_after = event_time >= 0
    in_cohort = is_after / np.bincount(cohort, is_after)[cohort]

    def family(
        keys: Ints, weights: Floats, name: Callable[[int], str], measure: str
    ) -> tuple[list[Label], Floats]:
        found = np.unique(keys[weights > 0])
        labels = [Label(name(k), outcome=design.outcome_name, measure=measure) for k in found]
        return labels, (keys == found[:, None]) * weights

    labels, by_time = family(event_time, np.ones(len(cohort)), str, "event time")
    cells = [
        Label(
            f"ATT({design.panel.cohort_name(x.cohort)}, {names[x.cell.period]})",
            outcome=design.outcome_name,
            nobs=len(x.cell.rows) // (2 if design.panel.follows_units else 1),
        )
        for x in effects
    ]
    return {
        "overall": ([Label("ATT", outcome=design.outcome_name, family=None)], in_cohort[None]),
        "event_study": ([replace(x, at=float(x.name)) for x in labels], by_time),
        "by_cohort": family(cohort, in_cohort, design.panel.cohort_name, "cohort"),
        "by_period": family(period, 1.0 * is_after, names.__getitem__, "period"),
        "group_time": (cells, np.eye(len(cells))),
    }


def _averaged(
    effects: Sequence[_Effect],
    cohorts: Sequence[int],
    labels: Sequence[Label],
    weights: Floats,
    raw: EstimateSet,
) -> tuple[EstimateSet, Floats]:
    """Return sum(a S effect) / sum(a S) over the cells, where S is the size of a cell's cohort.

    The ``raw`` numbers are the contrasts, and then the sizes. The Jacobian is returned too.
    """
    of_cell = np.arange(len(effects)).repeat([len(each.estimated) for each in effects])
    signs = [contrast.sign for each in effects for contrast in each.cell.contrasts]
    by_contrast = weights[:, of_cell] * signs
    member = np.equal.outer([each.cohort for each in effects], cohorts)
    totals = weights @ member
    own_cohort = member.argmax(axis=1)[of_cell]
    contrasts, sizes = np.split(raw.values, [len(signs)])

    def function(numbers: Floats) -> Floats:
        # A draw may lack all of an average's cohorts, and then keeps the sample's shares.
        drawn = numbers[..., len(signs) :] + 1e-9 * sizes
        weighted = numbers[..., : len(signs)] * drawn[..., own_cohort]
        is_spoilt = np.isnan(weighted) @ (by_contrast != 0).T
        return np.where(
            is_spoilt, np.nan, np.nan_to_num(weighted) @ by_contrast.T / (drawn @ totals.T)
        )

    by_size = (by_contrast * contrasts) @ member[of_cell] - function(raw.values)[:, None] * totals
    by_size[np.count_nonzero(totals, axis=1) == 1] = 0.0  # one cohort's size cancels
    jacobian = np.hstack([by_contrast * sizes[own_cohort], by_size]) / (totals @ sizes)[:, None]
    return raw.mapped(labels, function, jacobian), jacobian


def _overlap(
    design: PanelDesign, effects: Sequence[_Effect], cohorts: Sequence[int]
) -> pd.DataFrame:
    """Describe each cohort's comparison, in its first treated period and at its thinnest."""
    rows = {}
    for cohort in cohorts:
        own = [each for each in effects if each.cohort == cohort]
        first = next(each for each in own if each.event_time >= 0)
        arms = np.array([np.bincount(each.cell.contrasts[-1].treated, minlength=2) for each in own])
        rows[design.panel.cohort_name(cohort)] = {
            "n": arms[:, 1].max(),
            "n_fewest": arms[:, 1].min(),
            "comparison": arms[:, 0].max(),
            "comparison_fewest": arms[:, 0].min(),
            "effective_comparison": first.compared.effective_controls,
            "no_counterpart": first.compared.unmatched,
            "method": ", ".join(dict.fromkeys(x.method for each in own for x in each.estimated)),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("cohort")
    headings = "Cohort", "Size", "Fewest", "Comparison", "Fewest", "Effective", "No match", "Method"
    note = (
        "Sizes are the most and the fewest in any period. The rest is for the first treated period."
    )
    table.attrs = {
        "notes": [note],
        "headings": dict(zip(["cohort", *table], headings, strict=True)),
    }
    return table


def _balance(design: PanelDesign, effects: Sequence[_Effect]) -> Callable[[], pd.DataFrame] | None:
    tables: dict[str, Callable[[], pd.DataFrame]] = {}
    for each in effects:
        if each.event_time >= 0 and each.compared.balance:
            tables.setdefault(design.panel.cohort_name(each.cohort), each.compared.balance)

    @cache
    def balance() -> pd.DataFrame:
        found = {cohort: table() for cohort, table in tables.items()}
        joined = pd.concat(found, names=["cohort"])
        joined.attrs = dict(next(iter(found.values())).attrs)
        return joined

    return balance if tables else None


def _by_cohort(design: PanelDesign, findings: dict[int, list[Finding]]) -> list[Finding]:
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


def _size_findings(
    design: PanelDesign, effects: Sequence[_Effect], options: FitOptions
) -> list[Finding]:
    """Say what was done for small cohorts, and warn where an interval leans on that."""
    name = design.panel.cohort_name
    findings = []
    if options.n_boot and any(
        x.method == "matching" and not x.part.data for each in effects for x in each.estimated
    ):
        text = "A cohort of few units is not matched again in the draws, which use its influence."
        findings.append(Finding(text))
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
    return [*findings, Finding(cause, SmallSampleWarning if options.checks else None, remedy)]
