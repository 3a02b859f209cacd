"""A match within each of several imputed data sets, whose answers are pooled."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from isoate._questions.heterogeneity import SharedPoints
from isoate._questions.imputed import averaged, other_rows_findings, shared_metadata
from isoate._questions.study import naming
from isoate._report.plots.match import plot_balance
from isoate._report.tables.summary import Summary
from isoate._report.tables.table import Table
from isoate._report.tables.table_one import Contents, table_one
from isoate._util.findings import Finding, announce, as_warnings, silenced, unannounced
from isoate._util.options import check_keywords
from isoate.exceptions import DataWarning, IsoateWarning
from isoate.imputation import pool

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["ImputedMatch"]


class ImputedMatch:
    """What :func:`match` returns for a list of imputed data sets.

    Each question is put to every data set's match, and the answers are pooled as by :func:`pool`.
    Pooling uses one standard error, so there are draws only with ``cov_type="bootstrap"``.

    Attributes
    ----------
    matches : list of MatchedSample
        Each data set's own match.
    """

    def __init__(self, matches: Sequence[Any]) -> None:
        self.matches = list(matches)
        doubts = other_rows_findings([each._held.sample.treated for each in matches])
        self._metadata = shared_metadata([each._described() for each in matches]).noting(*doubts)
        announce(self._metadata.notes)

    def __repr__(self) -> str:
        return f"<ImputedMatch: {self._metadata.names.formula}, {len(self.matches)} data sets>"

    @property
    def nobs(self) -> int:
        """The average number of rows in use."""
        return self._metadata.counts.used

    @property
    def notes(self) -> list[str]:
        """Everything that was dropped, merged or warned about."""
        return list(map(str, self._metadata.notes))

    @property
    def warnings(self) -> list[IsoateWarning]:
        """The warnings of the matches, whether or not a filter hid them."""
        return as_warnings(self._metadata.notes)

    def summary(self) -> Summary:
        """Summarise the matches: their sample, and their average balance and overlap.

        Returns
        -------
        Summary
        """
        return Summary(self._metadata)

    def balance(self, terms: Any = None) -> pd.DataFrame:
        """Average each data set's balance table.

        Parameters
        ----------
        terms : str or list of str, optional
            As in :meth:`MatchedSample.balance`.

        Returns
        -------
        DataFrame
        """
        return averaged([each.balance(terms) for each in self.matches])

    def overlap(self) -> pd.DataFrame:
        """Average each data set's overlap table.

        Returns
        -------
        DataFrame
        """
        return averaged([each.overlap() for each in self.matches])

    def plot_balance(self, *arguments: Any, **options: Any) -> Figure:
        """Draw a love plot of the average standardised differences.

        Parameters
        ----------
        *arguments, **options
            As in :meth:`MatchedSample.plot_balance`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_balance(self.balance(), **self._bound("plot_balance", arguments, options))

    def table_one(self, *arguments: Any, **options: Any) -> Table:
        """Describe each arm before and after matching, over all the data sets.

        Parameters
        ----------
        *arguments, **options
            As in :meth:`MatchedSample.table_one`.

        Returns
        -------
        Table
        """
        given = self._bound("table_one", arguments, options)
        contents = Contents.of(*map(given.pop, ("extra", "categorical", "median", "digits")))
        return table_one(self._metadata, [each._held for each in self.matches], contents, **given)

    def matched_data(self, prefix: str = "") -> pd.DataFrame:
        """Stack each data set's matched rows.

        Parameters
        ----------
        prefix : str
            As in :meth:`MatchedSample.matched_data`.

        Returns
        -------
        DataFrame
            The first level of its index is the ``imputation``, counted from 1.
        """
        frames = [each.matched_data(prefix) for each in self.matches]
        return pd.concat(dict(enumerate(frames, 1)), names=["imputation"])

    def effect(self, *arguments: Any, **options: Any) -> Any:
        """Pool the effect on one outcome.

        Parameters
        ----------
        *arguments, **options
            As in :meth:`MatchedSample.effect`.

        Returns
        -------
        PooledResults
        """
        return self._pooled("effect", arguments, options)

    def effects(self, *arguments: Any, **options: Any) -> Any:
        """Pool the effects on several outcomes, or in subgroups.

        Parameters
        ----------
        *arguments, **options
            As in :meth:`MatchedSample.effects`.

        Returns
        -------
        Estimates
        """
        return self._pooled("effects", arguments, options)

    def quantiles(self, *arguments: Any, **options: Any) -> Any:
        """Pool the effects on quantiles.

        Parameters
        ----------
        *arguments, **options
            As in :meth:`MatchedSample.quantiles`.

        Returns
        -------
        Estimates
        """
        return self._pooled("quantiles", arguments, options)

    def survival(self, *arguments: Any, **options: Any) -> Any:
        """Pool the effects on a time to an event, and the curves.

        Parameters
        ----------
        *arguments, **options
            As in :meth:`MatchedSample.survival`.

        Returns
        -------
        SurvivalEstimates
        """
        return self._pooled("survival", arguments, options)

    def rates(self, *arguments: Any, **options: Any) -> Any:
        """Pool the rates, their difference and their ratio.

        Parameters
        ----------
        *arguments, **options
            As in :meth:`MatchedSample.rates`.

        Returns
        -------
        Estimates
        """
        return self._pooled("rates", arguments, options)

    def heterogeneity(self, *arguments: Any, **options: Any) -> Any:
        """Pool the slopes of the effect.

        Parameters
        ----------
        *arguments, **options
            As in :meth:`MatchedSample.heterogeneity`.

        Returns
        -------
        Estimates
        """
        return self._pooled("heterogeneity", arguments, options)

    def effect_curve(self, *arguments: Any, **options: Any) -> Any:
        """Pool the effect along a variable, at the first data set's points.

        Parameters
        ----------
        *arguments, **options
            As in :meth:`MatchedSample.effect_curve`.

        Returns
        -------
        Estimates
        """
        return self._pooled("effect_curve", arguments, options)

    def bootstrap(self, *arguments: Any, **options: Any) -> Any:
        """Pool any function of the matched rows.

        Parameters
        ----------
        *arguments, **options
            As in :meth:`MatchedSample.bootstrap`.

        Returns
        -------
        Estimates
        """
        return self._pooled("bootstrap", arguments, options)

    def _bound(
        self, name: str, arguments: Sequence[Any], options: dict[str, Any]
    ) -> dict[str, Any]:
        """Name all the arguments of a call to one match's method."""
        signature = inspect.signature(getattr(self.matches[0], name))
        check_keywords(name, options, signature.parameters)
        bound = signature.bind(*arguments, **options)
        bound.apply_defaults()
        return dict(bound.arguments)

    def _pooled(self, name: str, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
        given, answers = self._bound(name, arguments, options), []
        notes: list[Finding] = []
        if str(given["cov_type"]).lower() == "analytic":
            given["n_boot"] = 0
            text = "Pooling uses the analytic errors, so no draws were made."
            notes += (
                [Finding(text, None, "Pass cov_type='bootstrap'.")] if options.get("n_boot") else []
            )
        roles = ("outcome", "time", "event", "events")
        if shared := [x for x in roles if not isinstance(given.get(x, ""), str)]:
            cause = (
                f"The {shared[0]} is one array for all the data sets, so it counts as not imputed."
            )
            notes.append(Finding(cause, DataWarning, "If it was imputed, name its column."))
        with silenced():
            for number, matched in enumerate(self.matches, 1):
                with naming(f"In data set {number}"):
                    answers.append(getattr(matched, name)(**given))
                if name == "effect_curve":  # only estimates at the same points can be pooled
                    given["at"] = SharedPoints(label.at for label in answers[0]._estimates.labels)
            weighted = {each._metadata.settings.get("censoring") for each in answers}
            if len(weighted) > 1:  # only some data sets showed that censoring needs weights
                given["censoring"] = True
                answers = [getattr(matched, name)(**given) for matched in self.matches]
            pooled = pool(answers)
        pooled._metadata = pooled._metadata.noting(*notes)
        # Pooling puts a count of data sets before a cause that only some of them have.
        heard = [note for each in self.matches for note in each._announced]
        kinds = {x.kind for each in answers for x in unannounced(each._metadata.notes, heard)}
        known_kinds = {note.kind for note in heard} - kinds - {DataWarning}
        news = unannounced(pooled._metadata.notes, heard)
        announce(note for note in news if note.kind not in known_kinds)
        return pooled
