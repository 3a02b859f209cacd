"""Sensitivity of an event study to violations of parallel trends."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from isoate._designs.panel.trends import TrendBounds
from isoate._report.labels import variable_labels
from isoate._report.plots.trends import plot_trends
from isoate._report.tables.cells import Panel, Row, decimals_for, number
from isoate._report.tables.table import Table
from isoate._util.arrays import Floats
from isoate._util.options import suggests_keywords
from isoate._util.types import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class TrendSensitivity:
    """What a panel's ``sensitivity()`` returns.

    After adoption, the gap between the arms' trends may move in each period by M times its largest
    move before. M = 0 is parallel trends.

    Attributes
    ----------
    bounds : DataFrame
        A row for each M: the ``lower`` and ``upper`` end of the estimated set, and ``ci_lower``
        and ``ci_upper``, of a conservative interval for the effect.
    breakdown : float
        The M at which that interval first holds the null. It is 0 if it always does.

    References
    ----------
    Rambachan, A. and Roth, J. (2023). A more credible approach to parallel trends. *Review of
    Economic Studies*.
    """

    def __init__(
        self, found: TrendBounds, words: str, multiples: Floats, alpha: float, null: float
    ) -> None:
        self._words = words
        self._outcome = str(found.study.labels[0].outcome)
        self._level = f"{100 * (1 - alpha):g}%"
        self._null = null
        rows = [found.at(each, alpha) for each in multiples]
        columns = ["lower", "upper", "ci_lower", "ci_upper"]
        self.bounds = pd.DataFrame(rows, pd.Index(multiples, name="M"), columns)
        self.breakdown = found.breakdown(alpha, null)

    def __repr__(self) -> str:
        return str(self.summary())

    def summary(self) -> Table:
        """Tabulate the bounds, with the breakdown value.

        Returns
        -------
        Table

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> "Rambachan" in str(results.sensitivity().summary())
        True
        """
        style = decimals_for((self.bounds["ci_upper"] - self.bounds["ci_lower"]).min() / 4, 3)
        rows: list[Row] = [
            [f"{multiple:g}", *(number(each, *style) for each in row)]
            for multiple, row in self.bounds.iterrows()
        ]
        header = ["M", "Set lower", "Set upper", f"{self._level} lower", f"{self._level} upper"]
        notes = [
            f"The effect on {self._outcome} is {self._words}. After adoption, the gap in trends "
            "may move in each period by M times its largest move before (Rambachan and Roth 2023).",
            f"The interval holds {self._null:g} from M = {self.breakdown:.2f}.",
        ]
        return Table([Panel(header, [rows])], "Sensitivity to trends that differ", None, notes)

    @suggests_keywords
    def plot(self, ax: Axes | None = None, *, labels: Labels = None) -> Figure:
        """Plot each M's set and interval, and the breakdown value.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        labels : dict, optional
            A label for the outcome. Others are passed over.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> figure = results.sensitivity().plot()
        """
        name = f"Effect on {variable_labels(labels).get(self._outcome, self._outcome)}"
        return plot_trends(self.bounds, self.breakdown, self._null, self._level, name, ax)
