"""Methods that describe a match without an outcome, shared by results and matched samples."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from isoate._checks.block_tables import block_table
from isoate._data.formula.factors import caller_names
from isoate._inference.metadata import IndexFit
from isoate._records.rows import no_blocks_error
from isoate._report.plots import match as plots
from isoate._results.weight_views import WeightViews
from isoate._util.findings import shown
from isoate._util.options import suggests_keywords
from isoate._util.types import ArrayLike, EvalEnv, Frame, Labels
from isoate.exceptions import DataError, OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
