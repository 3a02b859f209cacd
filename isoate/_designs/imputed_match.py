"""Match within each multiply imputed data set, and pool the estimates by Rubin's rules."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from isoate._designs.match_base import Answerer
from isoate._designs.questions import MatchQuestions
from isoate._inference.options import FitOptions
from isoate._report.plots.axes import get_axes
from isoate._report.plots.match import plot_balance, plot_overlap
from isoate._report.tables.summary import Summary
from isoate._report.tables.table import Table
from isoate._report.tables.table_one import table_one
from isoate._results.pool import averaged, other_rows_findings, pool, shared_metadata
from isoate._util.findings import Finding, announce, naming, silenced, unannounced
from isoate._util.options import check_count, check_keywords, suggests_keywords
from isoate._util.types import Labels
from isoate.exceptions import DataWarning, OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_DEFAULT_DRAWS = 500


class ImputedMatch(MatchQuestions):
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
        self._studies = [each._study for each in matches]
        doubts = other_rows_findings([each._held.sample.treated for each in matches])
        self._metadata = shared_metadata([each._described() for each in matches]).noting(*doubts)
        announce(self._metadata.notes)

    def __repr__(self) -> str:
        return f"<ImputedMatch: {self._metadata.names.formula}, {len(self.matches)} data sets>"

    def summary(self) -> Summary:
        """Summarise the matches: their sample, and their average balance and overlap.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> copies = [data.assign(age=data.age + each * data.sex) for each in (0, 1)]
        >>> imputed = isoate.match("qsmk ~ age + wt71", copies)
        >>> imputed.summary().as_text().splitlines()[0]
        'Isotonic propensity score matching: qsmk'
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

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> copies = [data.assign(age=data.age + each * data.sex) for each in (0, 1)]
        >>> imputed = isoate.match("qsmk ~ age + wt71", copies)
        >>> imputed.balance().index.tolist()
        ['age', 'wt71']
        """
        return averaged([each.balance(terms) for each in self.matches])

    def overlap(self) -> pd.DataFrame:
        """Average each data set's overlap table.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> copies = [data.assign(age=data.age + each * data.sex) for each in (0, 1)]
        >>> imputed = isoate.match("qsmk ~ age + wt71", copies)
        >>> imputed.overlap()["n"].tolist()
        [1163, 403]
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

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> copies = [data.assign(age=data.age + each * data.sex) for each in (0, 1)]
        >>> imputed = isoate.match("qsmk ~ age + wt71", copies)
        >>> figure = imputed.plot_balance()
        """
        return plot_balance(self.balance(), **self._bound("plot_balance", arguments, options))

    @suggests_keywords
    def plot_overlap(self, ax: Axes | None = None, *, labels: Labels = None) -> Figure:
        """Plot each arm's scores before and after matching, over all the data sets.

        Parameters
        ----------
        ax, labels
            As in :meth:`MatchedSample.plot_overlap`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> copies = [data.assign(age=data.age + each * data.sex) for each in (0, 1)]
        >>> imputed = isoate.match("qsmk ~ age + wt71", copies)
        >>> figure = imputed.plot_overlap()
        """
        return plot_overlap([each._held for each in self.matches], labels, ax)

    @suggests_keywords
    def plot_propensity(
        self, ax: Axes | None = None, *, labels: Labels = None, imputation: int = 1
    ) -> Figure:
        """Plot one data set's step score against its index, since each has an index of its own.

        Parameters
        ----------
        ax, labels
            As in :meth:`MatchedSample.plot_propensity`.
        imputation : int
            Which data set, counted from 1.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        OptionError
            If there is no such data set.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> copies = [data.assign(age=data.age + each * data.sex) for each in (0, 1)]
        >>> imputed = isoate.match("qsmk ~ age + wt71", copies)
        >>> figure = imputed.plot_propensity()
        """
        if check_count("imputation", imputation, 1) > len(self.matches):
            raise OptionError(f"imputation may be at most {len(self.matches)}; found {imputation}.")
        ax = get_axes(ax)
        figure = self.matches[imputation - 1].plot_propensity(ax, labels=labels)
        ax.set_xlabel(f"{ax.get_xlabel()}, in imputed data set {imputation}")
        return figure

    def table_one(self, *arguments: Any, **options: Any) -> Table:
        """Describe each arm before and after matching, over all the data sets.

        Parameters
        ----------
        *arguments, **options
            As in :meth:`MatchedSample.table_one`.

        Returns
        -------
        Table

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> copies = [data.assign(age=data.age + each * data.sex) for each in (0, 1)]
        >>> imputed = isoate.match("qsmk ~ age + wt71", copies)
        >>> table = imputed.table_one()
        """
        given = self._bound("table_one", arguments, options)
        return table_one(self._metadata, [each._held for each in self.matches], **given)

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

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> copies = [data.assign(age=data.age + each * data.sex) for each in (0, 1)]
        >>> imputed = isoate.match("qsmk ~ age + wt71", copies)
        >>> len(imputed.matched_data())
        3132
        """
        frames = [each.matched_data(prefix) for each in self.matches]
        return pd.concat(dict(enumerate(frames, 1)), names=["imputation"])

    def _bound(
        self, name: str, arguments: Sequence[Any], options: dict[str, Any]
    ) -> dict[str, Any]:
        """Bind the arguments to the signature of `MatchedSample`'s method, with its defaults."""
        signature = inspect.signature(getattr(self.matches[0], name))
        check_keywords(name, options, signature.parameters)
        bound = signature.bind(*arguments, **options)
        bound.apply_defaults()
        return dict(bound.arguments)

    def _ask(self, answer: Answerer, options: FitOptions, **columns: Any) -> Any:
        notes = []
        if options.cov_type == "analytic":
            if options.n_boot not in (0, _DEFAULT_DRAWS):
                text = "Pooling uses the analytic errors, so no draws were made."
                notes.append(Finding(text, None, "Pass cov_type='bootstrap'."))
            options = replace(options, n_boot=0)
        for role, column in columns.items():
            if not isinstance(column, str | None):
                cause = (
                    f"The {role} is one array for all the data sets, so it counts as not imputed."
                )
                notes.append(Finding(cause, DataWarning, "If it was imputed, name its column."))
                break

        answers = []
        with silenced():
            for number, matched in enumerate(self.matches, 1):
                with naming(f"In data set {number}"):
                    answers.append(matched._ask(answer, options))
            pooled = pool(answers)
        pooled._metadata = pooled._metadata.noting(*notes)

        # Pooling prefixes a warning with the number of data sets that had it, so its text no longer
        # equals that of the match's warning. Compare by class instead, and repeat a class only if
        # some data set has a new warning of it.
        heard = [note for each in self.matches for note in each._announced]
        kinds = {x.kind for each in answers for x in unannounced(each._metadata.notes, heard)}
        known_kinds = {note.kind for note in heard} - kinds - {DataWarning}
        news = unannounced(pooled._metadata.notes, heard)
        announce(note for note in news if note.kind not in known_kinds)
        return pooled
