"""The estimates for a time to an event."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING

import pandas as pd

from isoate._designs.survival.curves import coarse_curves, median_times, pooled_curves
from isoate._inference.estimate_set import EstimateSet
from isoate._inference.metadata import FitMetadata, known
from isoate._report.plots.curves import plot_curves
from isoate._results.estimates import Estimates
from isoate._util.findings import Finding
from isoate._util.options import check_choice, suggests_keywords
from isoate._util.types import NORMAL, Default, Interval, Labels
from isoate.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_CURVES = Default("curves")
_COARSE = Finding("The curves are kept at a few round times only, since the rows are removed.")


class SurvivalEstimates(Estimates):
    """What :meth:`MatchedSample.survival` returns.

    ==============================  ==========================================================
    ``RD(5)``, ``RR(5)``            The difference and the ratio of the risks by time 5
    ``Risk0(5)``, ``Risk1(5)``      Those risks, without and with treatment
    ``RMST``, ``RMST0``, ``RMST1``  The difference in mean survival to the horizon, and each mean
    ``RMTL``, ``RMTL0``, ``RMTL1``  With ``cause``, the same for the mean time lost to it
    ``HR``, ``HR(5)``               The hazard ratio over all follow-up, and to the horizon
    ``HR(0 to 1)``                  With ``periods``, the hazard ratio in each
    ``SHR``, ``SHR(5)``             With ``cause``, Fine and Gray's subdistribution hazard ratio
    ==============================  ==========================================================

    A subgroup's are named as ``HR [sex=1]``. Those of :func:`multi_arm` are named as
    ``Risk(5): low`` and ``HR: low vs none``.
    """

    @property
    def curves(self) -> pd.DataFrame:
        """Each ``arm``'s weighted curve, one row a ``time``; with ``by``, in each ``subgroup``.

        ``survival``, or with ``cause`` the cumulative incidence ``risk``, holds from that time on.
        ``lower`` and ``upper`` are a pointwise 95% band, and ``at_risk`` counts the matched rows
        that were still followed just before.
        """
        # It is stored for pooling only.
        return self._metadata.table("curves").drop(columns="std_err")

    def median(self) -> pd.DataFrame:
        """Return each arm's median time to the event, from its curve.

        Returns
        -------
        DataFrame
            The ``median``, and the ``lower`` and ``upper`` limit of its 95% interval. One that the
            curve does not reach is infinite.

        Raises
        ------
        OptionError
            If an earlier release removed the rows.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> risks = matched.survival("smokeyrs", "I(wt82_71 > 5)", at=30, censoring=False, n_boot=0)
        >>> risks.median().columns.tolist()
        ['median', 'lower', 'upper']
        """
        # `remove_data` stores the medians, which coarse curves cannot give. Older files lack them.
        if "medians" in self._metadata.statistics.tables:
            return self._metadata.table("medians")
        if any(note.cause == _COARSE.cause for note in self._metadata.notes):
            raise OptionError("An earlier release kept only coarse curves here. Fit again.")
        return median_times(self._metadata.table("curves"))

    def remove_data(self) -> SurvivalEstimates:
        """Take the rows out of this result, and put its curves on a coarse grid of times.

        Whole curves would give away each person's time and event. The estimates do not change.

        Returns
        -------
        SurvivalEstimates
            This same object.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> risks = matched.survival("smokeyrs", "I(wt82_71 > 5)", at=30, censoring=False, n_boot=0)
        >>> len(risks.curves) > len(risks.remove_data().curves)
        True
        """
        removed = super().remove_data()
        curves = removed._metadata.table("curves")
        medians = removed._metadata.statistics.table("medians")
        if medians is None:  # a median is one person's time, and so is rounded
            medians = median_times(curves).apply(lambda x: x.map("{:.3g}".format)).astype(float)
        tables = {"curves": known(coarse_curves(curves)), "medians": known(medians)}
        removed._metadata = removed._metadata.with_tables(**tables).noting(_COARSE)
        return removed

    @suggests_keywords
    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str | None = _CURVES,
        labels: Labels = None,
        params: str | Sequence[str] | None = None,
        alpha: float = 0.05,
        method: Interval = NORMAL,
        simultaneous: bool | None = None,
    ) -> Figure:
        """Draw the curves with their 95% bands and the numbers at risk, or a forest plot.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        kind : {"curves", "forest"}
            What to draw. After ``each=``, the default is the forest plot.
        labels : dict, optional
            Labels for the time, the event, ``"Treated"`` and ``"Control"``, or for the
            estimates. Unknown keys and empty labels are passed over.
        params, alpha, method, simultaneous
            For the forest plot, as in :meth:`Estimates.plot`.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        OptionError
            If the curves are given an option of the forest plot.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> risks = matched.survival("smokeyrs", "I(wt82_71 > 5)", at=30, censoring=False, n_boot=0)
        >>> figure = risks.plot()
        """
        if isinstance(kind, Default) and self._estimates.labels[0].split:
            kind = "forest"
        if check_choice("kind", kind, ("curves", "forest")) == "forest":
            return super().plot(
                ax,
                labels=labels,
                params=params,
                alpha=alpha,
                method=method,
                simultaneous=simultaneous,
            )
        if params is not None or alpha != 0.05 or method != NORMAL or simultaneous:
            raise OptionError(
                "params, alpha, method and simultaneous are for kind='forest'; the curves have 95% "
                "pointwise bands."
            )
        return plot_curves(self._metadata, labels, ax)

    @classmethod
    def _pooled(
        cls, estimates: EstimateSet, metadata: FitMetadata, analyses: Sequence[FitMetadata]
    ) -> Estimates:
        """Pool the curves too, point by point."""
        if all("curves" in each.statistics.tables for each in analyses):
            curves = cache(lambda: pooled_curves([each.table("curves") for each in analyses]))
            metadata = metadata.with_tables(curves=curves)
        return cls(estimates, metadata)
