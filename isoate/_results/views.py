"""Methods that describe a match's weights, scores and blocks, for results and matched samples."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from isoate._checks.balance import balance_table, extra_columns, own_columns, with_match_tables
from isoate._checks.block_tables import block_table
from isoate._data.formula.factors import caller_names
from isoate._inference.metadata import FitMetadata, IndexFit
from isoate._inference.units import components
from isoate._records.rows import FitArrays, no_blocks_error
from isoate._report.plots import match as plots
from isoate._report.tables.table import Table
from isoate._report.tables.table_one import table_one
from isoate._util.findings import listed, shown
from isoate._util.options import suggests_keywords
from isoate._util.types import ArrayLike, EvalEnv, Frame, Labels
from isoate.exceptions import DataError, OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class WeightViews:
    """The views of a match's weights, or of those behind an estimate."""

    _metadata: FitMetadata
    _arrays: FitArrays | None

    @property
    def _held(self) -> FitArrays:
        if self._arrays is None:
            raise OptionError(
                "This needs one weight for each row, which only a question about one outcome has, "
                "without each=. Slopes and pooled or derived estimates have none, and "
                "remove_data() takes them out. With imputed data, ask each of the matches."
            )
        return self._arrays

    @property
    def _two_arms(self) -> FitArrays:
        """The arrays, if they are of one match of two arms."""
        return self._held

    def _match_metadata(self) -> FitMetadata:
        """Return the metadata, as it describes the two arms that were weighted."""
        return self._metadata

    @property
    def matching_weights(self) -> pd.Series:
        """Each row's weight, sampling weights included. In each arm they sum to their number.

        On a result, they are the weights of its estimate. A match's do not use any outcome.
        """
        return self._per_row(self._held.weights(), "matching_weights")

    @suggests_keywords
    def matched_data(self, prefix: str = "") -> pd.DataFrame:
        """Return the rows in use, with their ``propensity``, ``block`` and ``matching_weights``.

        By default, a result's estimates are plain statistics of these weights, such as a weighted
        mean or a weighted Cox model. Rows outside the target population have weight zero. Other
        programs' standard errors take the weights as given, and so are not ours. Weights for
        censoring change over time, so they are not here: check such a fit with ``censoring=False``.

        The results of ``fit()`` also give their ``implied_weights``. With ``method="nearest"``,
        ``pair`` numbers the matched sets, and is missing for a row in none. Under ``replace=True``,
        rows that share a partner are one set. If the data have a ``pair``, ours is
        ``matched_pair``.

        Parameters
        ----------
        prefix : str
            Put before the new columns' names, if the data already use them.

        Returns
        -------
        DataFrame
            All the user's columns; after loading, or from arrays, those of the model.

        Raises
        ------
        DataError
            If the data already have one of the new columns.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> matched.matched_data().columns[-3:].tolist()
        ['propensity', 'block', 'matching_weights']
        """
        arrays = self._held
        sample = arrays.sample
        if sample.source is not None:
            frame = sample.source.frame().take(sample.rows.numbers)
        else:
            columns = {str(self._metadata.outcome): arrays.outcome.values} if arrays.outcome else {}
            columns[sample.names.treatment] = sample.treated * 1
            covariates = own_columns(sample).frame()
            columns |= {x.name: x.as_read() for x in arrays.columns if x.name not in covariates}
            frame = pd.concat([pd.DataFrame(columns), covariates], axis=1)
            frame.index = sample.rows.labels
        by_row = {
            "propensity": arrays.propensity,
            "block": arrays.blocks.of_row if arrays.blocks else None,
            "matching_weights": arrays.weights,
        }
        added = {prefix + name: values().copy() for name, values in by_row.items() if values}
        taken = [name for name in added if name in frame.columns]
        if taken:
            raise DataError(
                f"matched_data adds columns that the data already have: {listed(taken)}. Pass "
                "prefix='matched_', or rename them."
            )
        implied = arrays.outcome and arrays.outcome.implied_weights
        if implied and prefix + "implied_weights" not in frame.columns:
            added[prefix + "implied_weights"] = implied().copy()
        pairs = arrays.pairs
        if pairs is not None:
            sets = components(pairs[0], pairs[1], sample.n_rows)
            is_out = np.bincount(sets)[sets] == 1
            sets[~is_out] = pd.factorize(sets[~is_out])[0]
            name = prefix + "pair"
            while name in frame.columns:
                name = f"matched_{name}"
            added[name] = pd.arrays.IntegerArray(sets, is_out)
        return frame.assign(**added)

    @property
    def pairs(self) -> pd.DataFrame:
        """With ``method="nearest"``, a ``treated`` and a ``control`` label for each partner."""
        pairs = self._held.pairs
        if pairs is None:
            raise OptionError("Only method='nearest' forms pairs. See blocks.")
        labels = self._held.sample.rows.labels
        names = ("treated", "control")[:: 1 if self._metadata.estimand == "att" else -1]
        both = (labels[each].to_flat_index() for each in pairs)
        return pd.DataFrame(dict(zip(names, both, strict=True)))

    @suggests_keywords
    def balance(
        self,
        terms: str | Sequence[str] | ArrayLike | None = None,
        data: Frame | None = None,
        eval_env: EvalEnv = 0,
    ) -> pd.DataFrame:
        """Compare the arms' covariates, before and after matching.

        The standardised difference is the treated mean less the control mean, over a
        standard deviation from before matching: the treated arm's for the ATT, the controls'
        for the ATC, and the root of the two arms' mean variance for the others (or where the
        arm's is zero). A binary column's variance is ``p * (1 - p)``, as in R's MatchIt.

        Parameters
        ----------
        terms : str, list of str or array_like, optional
            More to check, such as ``"I(age**3) + age:sex + income"``.
        data : DataFrame, optional
            The table that the model was given, where the result lacks a column of ``terms``.
        eval_env : int or dict
            Where ``terms`` finds names that are not columns.

        Returns
        -------
        DataFrame
            One row a design column, and one for every level of a category.
            ``mean_treated``, ``mean_control``, ``smd``,
            ``variance_ratio`` and ``ks`` (Kolmogorov-Smirnov distance) each end in
            ``_before`` and in ``_after``. Binary columns have no variance ratio. Over imputed data
            sets, it is the average. With several arms or a ``target``, each arm is set against the
            population instead.

        Raises
        ------
        DataError
            If ``terms`` has missing values, or ``data`` has other rows.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> matched.balance()["smd_before"].round(2).to_dict()
        {'age': 0.28, 'sex': -0.16}
        """
        if terms is None and data is not None:
            raise OptionError("data supplies the columns of terms; pass terms= too.")
        if terms is None:
            return self._table("balance", with_ks=True)
        sample = self._two_arms.sample
        names = caller_names(eval_env)
        extra = extra_columns(sample, terms, data, names)
        return balance_table(sample, self._held.weights(), self._match_metadata().estimand, extra)

    @suggests_keywords
    def table_one(
        self,
        labels: Labels = None,
        *,
        extra: str | Sequence[str] | None = None,
        categorical: str | Sequence[str] | None = None,
        median: bool | str | Sequence[str] = False,
        digits: int | None = None,
        caption: str | None = "Characteristics before and after matching",
        label: str | None = None,
        notes: str | Sequence[str] | None = None,
    ) -> Table:
        r"""Describe each arm before and after matching, as a paper's Table 1 does.

        It shows the columns that the model reads, not their splines or squares. Standardised
        differences are those of :meth:`balance`, except that filled-in values are left out.

        Parameters
        ----------
        labels : dict, optional
            Labels for variables, such as Stata's ``variable_labels()``; for levels, as
            ``"sex[1]"``; and for ``"Treated"`` and ``"Control"``. Unknown keys and empty labels
            are passed over.
        extra : str or list of str, optional
            More columns of the data to show.
        categorical : str or list of str, optional
            Numbers to show level by level. The model's categories, and text, always are.
        median : bool, str or list of str
            The variables to show as median [IQR] and not as mean (SD); True is all.
        digits : int, optional
            Decimal places of means and medians. By default, they suit each variable.
        caption, label : str, optional
            The caption, and the key for LaTeX's ``\ref``.
        notes : str or list of str, optional
            Notes to add below the table.

        Returns
        -------
        Table
            In Excel, CSV and ``as_frame()``, each statistic has a row of its own.

        Raises
        ------
        OptionError
            If an option names no variable of the table.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> int(matched.table_one().as_frame().loc["Observations", "Treated before"])
        403
        """
        contents = {"extra": extra, "categorical": categorical, "median": median, "digits": digits}
        text = {"labels": labels, "caption": caption, "label": label, "notes": notes}
        arrays = self._two_arms
        return table_one(self._match_metadata(), [arrays], **contents, **text)

    def overlap(self) -> pd.DataFrame:
        """Describe how well the arms overlap.

        Returns
        -------
        DataFrame
            For each arm: its rows ``n``, ``score_min``, ``score_max``, Kish's ``effective_n``,
            ``max_weight`` and its share of the arm's total; ``no_counterpart``, the
            number of its rows that needed a counterpart and had none; and ``n_negative``, the
            number of its implied weights that are negative.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> matched.overlap()["n"].to_dict()
        {'control': 1163, 'treated': 403}
        """
        return self._table("overlap")

    @suggests_keywords
    def plot_overlap(self, ax: Axes | None = None, *, labels: Labels = None) -> Figure:
        """Plot each arm's scores, before and after matching.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        labels : dict, optional
            Labels for the treatment, ``"Treated"`` and ``"Control"``. Others are passed over.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        OptionError
            If ``remove_data()`` has taken the rows out.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> figure = matched.plot_overlap()
        """
        return plots.plot_overlap([self._two_arms], labels, ax)

    @suggests_keywords
    def plot_balance(
        self,
        ax: Axes | None = None,
        threshold: float = 0.1,
        *,
        labels: Labels = None,
        sort: Literal["before", "after"] | None = "before",
        top: int | None = 40,
    ) -> Figure:
        """Draw a love plot of the standardised differences.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        threshold : float
            Where to draw a reference line.
        labels : dict, optional
            Labels for variables or columns. Unknown keys and empty labels are passed over.
        sort : {"before", "after", None}
            Put the largest difference at the top, or keep the model's order.
        top : int or None
            Draw only so many columns: those with the largest difference, before or after.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        OptionError
            If there are no covariates.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> figure = matched.plot_balance()
        """
        balance = self._table("balance")
        return plots.plot_balance(balance, threshold, sort, top, labels, ax)

    def _described(self, with_ks: bool = False) -> FitMetadata:
        """Return the metadata, with the tables that only the rows can give."""
        return with_match_tables(self._metadata, self._arrays, with_ks)

    def _table(self, name: str, with_ks: bool = False) -> pd.DataFrame:
        """Return a table that was kept, or else compute it from the rows."""
        if name in self._metadata.statistics.tables:
            return self._metadata.table(name)
        return with_match_tables(self._metadata, self._held, with_ks).table(name)

    def _per_row(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._held.sample.rows.labels, name=name, copy=True)


class MatchViews(WeightViews):
    """Adds the counts and the propensity scores. Per-row results keep the user's row labels."""

    @property
    def n_treated(self) -> int:
        """The number of treated rows."""
        return self._metadata.counts.treated or 0

    @property
    def n_control(self) -> int:
        """The number of control rows."""
        return self._metadata.counts.used - self.n_treated

    @property
    def n_dropped(self) -> int:
        """The rows given but not used: incomplete, of weight zero, or outside ``subset``."""
        return self._metadata.counts.given - self._metadata.counts.used

    @property
    def n_trimmed(self) -> int:
        """The rows in use that left the target population: by ``trim``, or for want of a match."""
        return self._metadata.counts.trimmed or 0

    @property
    def propensity(self) -> pd.Series:
        """Each row's estimated probability of treatment."""
        return self._per_row(self._held.propensity(), "propensity")

    @suggests_keywords
    def predict(self, data: Frame | ArrayLike | None = None, eval_env: EvalEnv = 0) -> pd.Series:
        """Return propensity scores for new rows.

        Parameters
        ----------
        data : DataFrame, dict or array_like, optional
            Rows with the model's covariates. By default, the sample's.
        eval_env : int or dict
            After loading, where the formula finds its functions; as in ``from_formula``.

        Returns
        -------
        Series
            On the new rows' index, with NaN where a covariate is missing.

        Raises
        ------
        DataError
            If the new rows lack a column, or have a level that the fit did not.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> matched.predict({"age": [40], "sex": [0]}).round(1).tolist()
        [0.3]
        """
        if data is None:
            return self.propensity
        sample = self._held.sample
        rule = self._held.rule
        if sample.score is not None:
            raise OptionError("The score came from elsewhere, so its own model must predict.")
        if rule is None:
            raise OptionError(
                "A cross-fitted model has one score for each fold, so it cannot predict."
            )
        new = sample.encoder.encode(
            data, caller_names(eval_env), sample.design.columns, sample.exact
        )
        scores = np.full(len(new.index), np.nan)
        if len(new.complete):
            scores[new.complete] = rule(new.columns, new.variables, new.exact)
        return pd.Series(scores, new.index, name="propensity")

    def _position(self, label: Hashable) -> int:
        found = np.flatnonzero(self._held.sample.rows.labels.to_flat_index().isin([label]))
        if len(found) != 1:
            advice = (
                "Reset the index before fitting." if len(found) else "It is absent, or was dropped."
            )
            raise DataError(
                f"label must name one row in use; {shown(label)} names {len(found)}. {advice}"
            )
        return int(found[0])


class BlockViews(MatchViews):
    """Adds the blocks and the index. A match that lacks them raises an ``AttributeError``."""

    @property
    def n_blocks(self) -> int:
        """The number of blocks."""
        if self._metadata.counts.blocks is None:
            raise no_blocks_error()
        return self._metadata.counts.blocks

    @property
    def blocks(self) -> pd.Series:
        """Each row's block, counted from 0 along the index, one exact stratum after another."""
        return self._per_row(self._held.block_rows.of_row(), "block")

    @property
    def index_values(self) -> pd.Series:
        """Each row's value of the variable that the blocks divide."""
        return self._per_row(self._held.block_rows.index(), "index")

    def block_table(self) -> pd.DataFrame:
        """Describe each block.

        Returns
        -------
        DataFrame
            The block's range of the index, each arm's rows, the score, the block's share of
            the target population, and, given an outcome, its effect with a standard error. The
            effects, weighted by the shares, sum to the estimate.

        Raises
        ------
        OptionError
            If ``remove_data()`` has taken the rows out.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> int(matched.block_table()["n_treated"].sum())
        403
        """
        return block_table(self._held)

    def matches(self, label: Hashable) -> pd.Index:
        """Return one row's matched set: the other arm's rows in its block, or its partner.

        Parameters
        ----------
        label : hashable
            The row's label in the data's index.

        Returns
        -------
        Index

        Raises
        ------
        DataError
            If the label names no row in use, or several.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> data.qsmk[matched.matches(0)].unique().tolist()
        [1]
        """
        row = self._position(label)
        sample = self._held.sample
        pairs = self._held.pairs
        if pairs is not None:
            return sample.rows.labels[np.sort(pairs[::-1][pairs == row])]
        blocks = self._held.block_rows.of_row()
        return sample.rows.labels[(blocks == blocks[row]) & (sample.treated != sample.treated[row])]

    @property
    def _index(self) -> IndexFit:
        if self._metadata.statistics.index is None:
            raise no_blocks_error()
        return self._metadata.statistics.index

    @property
    def index_params(self) -> pd.Series:
        """The index coefficients in the covariates' own units, with length 1.

        They are all zero if no direction predicts treatment at all.
        """
        return pd.Series(self._index.slopes, self._index.names, copy=True)

    @property
    def index_bse(self) -> pd.Series:
        """The analytic standard errors of ``index_params``.

        They are NaN where not identified, and with ``exact``.
        """
        return pd.Series(self._index.std_errors(), self._index.names, copy=True)

    @property
    def index_criterion(self) -> float:
        """The index's distance from a root of the score equation, on a chi-square scale."""
        return self._index.criterion

    @property
    def index_steps(self) -> int:
        """The steps that the index solver took."""
        return self._index.steps

    @property
    def end_size(self) -> int:
        """The number of rows that each end group aims at; exact strata each have their own."""
        return self._index.end_size

    @suggests_keywords
    def plot_propensity(self, ax: Axes | None = None, *, labels: Labels = None) -> Figure:
        """Plot the step score against the index, with binned treated shares and a logit.

        Shares that fall where the steps are flat suggest a score that is not monotone.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        labels : dict, optional
            Labels for the variables. Unknown keys and empty labels are passed over.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        OptionError
            If ``remove_data()`` has taken the rows out.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> figure = matched.plot_propensity()
        """
        if self._metadata.statistics.index is None:
            raise no_blocks_error()
        return plots.plot_propensity(self._held, self.block_table(), labels, ax)
