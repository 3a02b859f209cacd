"""Aggregate the group-time effects ATT(g, t), as in Callaway and Sant'Anna (2021)."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from isoate._designs.panel.fit import PanelFit
from isoate._inference.averages import Averages
from isoate._inference.estimate_set import Label
from isoate._util.arrays import Flags, Floats, Ints


class CellAverages:
    """The weighted averages of one fit's ATT(g, t). Each method gives one aggregation.

    With ``several_outcomes``, each estimate's name starts with that of its outcome.
    """

    def __init__(self, fit: PanelFit, several_outcomes: bool) -> None:
        self._fit = fit
        self._several_outcomes = several_outcomes
        self._cohort = np.array([each.cohort for each in fit.effects])
        self._period = np.array([each.cell.period for each in fit.effects])
        self._event_time = np.array([each.event_time for each in fit.effects])
        self._n_treated = np.array([each.cell.contrasts[-1].treated.sum() for each in fit.effects])
        self.values = np.concatenate([each.values for each in fit.statistics])
        self._is_after = self._event_time >= 0
        self._in_cohort = self._is_after / np.bincount(self._cohort, self._is_after)[self._cohort]

    def cohort(self) -> Averages:
        """Average the cohorts' mean effects, weighted by cohort size."""
        return self._weighted([self._att("")], self._in_cohort[None])

    def cell(self) -> Averages:
        """Average over all treated unit-periods, with equal weights."""
        return self._weighted(
            [self._att("ATT, by treated unit and period")], 1.0 * self._is_after[None]
        )

    def event(self) -> Averages:
        """Average the event study over event times from 0."""
        return self._mean_from_zero(self.event_study())

    def balanced_event(self) -> Averages | None:
        """Average the balanced event study over event times from 0."""
        study = self.balanced_event_study()
        return study and self._mean_from_zero(study)

    def period(self) -> Averages:
        """Take the mean over calendar periods."""
        found = self.by_period()
        return found.mean(self._att("ATT, by period"), list(range(len(found.labels))))

    def event_study(self, is_kept: Flags | None = None) -> Averages:
        """Average the cells, or those that are kept, by the periods since adoption."""
        weights = np.ones(len(self._cohort)) if is_kept is None else 1.0 * is_kept
        found = self._family(self._event_time, weights, str, "event time")
        labels = []
        for label, at in zip(found.labels, np.unique(self._event_time[weights > 0]), strict=True):
            n_treated = int(self._n_treated @ (weights * (self._event_time == at)))
            labels.append(replace(label, at=float(at), n_treated=n_treated))
        return replace(found, labels=labels)

    def balanced_event_study(self) -> Averages | None:
        """Keep the cohorts that are seen throughout the window; None if there is none."""
        design = self._fit.design
        first, last = design.rules.window
        is_kept = np.zeros(len(self._cohort), dtype=bool)
        for cohort, base in design.bases.items() if np.isfinite(first) else ():
            base_time = design.event_time(cohort, base)
            seen = {*self._event_time[self._cohort == cohort], base_time}
            if seen >= {first, last} | set(self._event_time):
                is_kept |= self._cohort == cohort
        return self.event_study(is_kept) if is_kept.any() else None

    def by_cohort(self) -> Averages:
        """Average each cohort's effects from its adoption on."""
        name = self._fit.design.panel.cohort_name
        return self._family(self._cohort, self._in_cohort, name, "cohort")

    def by_period(self) -> Averages:
        """Average the cohorts that are treated in each period."""
        names = self._fit.design.panel.periods.names
        return self._family(self._period, 1.0 * self._is_after, names.__getitem__, "period")

    def group_time(self) -> Averages:
        """Return each ATT(g, t) itself."""
        panel = self._fit.design.panel
        labels = []
        for each in self._fit.effects:
            name = f"ATT({panel.cohort_name(each.cohort)}, {panel.periods.names[each.cell.period]})"
            size = len(each.cell.rows) // (2 if panel.follows_units else 1)
            labels.append(replace(self._label(name), nobs=size))
        return self._weighted(labels, np.eye(len(labels)))

    def _mean_from_zero(self, study: Averages) -> Averages:
        chosen = [at for at, label in enumerate(study.labels) if (label.at or 0) >= 0]
        return study.mean(self._att("ATT, by event time"), chosen)

    def _att(self, words: str) -> Label:
        label = self._label("" if self._several_outcomes else "ATT")
        if label.subgroup:
            return label
        return replace(label, family=None, words="" if self._several_outcomes else words)

    def _label(self, name: str, measure: str | None = None) -> Label:
        design = self._fit.design
        if self._several_outcomes:
            name = f"{design.outcome_name}, {name}" if name else design.outcome_name
        family = design.outcome_name if self._several_outcomes else ""
        label = Label(name, outcome=design.outcome_name, measure=measure, family=family)
        if not design.subgroup:
            return label
        size = len(self._fit.sizes.rows.numbers)
        return replace(
            label, name=design.named(name), subgroup=design.subgroup, family=name, nobs=size
        )

    def _family(
        self, keys: Ints, weights: Floats, name: Callable[[int], str], measure: str
    ) -> Averages:
        """Return one average for each distinct key, over the cells that have it."""
        found = np.unique(keys[weights > 0])
        labels = [self._label(name(key), measure) for key in found]
        return self._weighted(labels, (keys == found[:, None]) * weights)

    def _weighted(self, labels: Sequence[Label], weights: Floats) -> Averages:
        """Return sum(a S ATT) / sum(a S) over the cells, for each row a of ``weights``.

        S is the size of the cell's cohort. It is estimated too, so the Jacobian has a column for
        each contrast and then one for each cohort's size.
        """
        fit = self._fit
        of_cell = np.arange(len(fit.effects)).repeat([len(each.estimated) for each in fit.effects])
        signs = [contrast.sign for each in fit.effects for contrast in each.cell.contrasts]
        by_contrast = weights[:, of_cell] * signs
        member = np.equal.outer(self._cohort, fit.cohorts)
        totals = weights @ member
        own_cohort = member.argmax(axis=1)[of_cell]
        contrasts, sizes = np.split(self.values, [len(signs)])

        def function(numbers: Floats) -> Floats:
            # The small multiple of the sample's sizes avoids 0 / 0 in a draw that has none of an
            # average's cohorts.
            drawn = numbers[..., len(signs) :] + 1e-9 * sizes
            weighted = numbers[..., : len(signs)] * drawn[..., own_cohort]
            has_nan = np.isnan(weighted) @ np.abs(by_contrast).T > 0
            averages = np.nan_to_num(weighted) @ by_contrast.T / (drawn @ totals.T)
            return np.where(has_nan, np.nan, averages)

        values = function(self.values)
        by_size = (by_contrast * contrasts) @ member[of_cell] - values[:, None] * totals
        by_size[np.count_nonzero(totals, axis=1) == 1] = 0.0  # one cohort's size cancels
        jacobian = np.hstack([by_contrast * sizes[own_cohort], by_size]) / (totals @ sizes)[:, None]
        return Averages(labels, function, jacobian)
