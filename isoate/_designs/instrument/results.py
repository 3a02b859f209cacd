"""The results of matching on an instrument."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import pandas as pd

from isoate._designs.instrument.effects import (
    anderson_rubin_set,
    by_subgroup,
    strength_findings,
    with_anderson_rubin,
)
from isoate._inference.estimate_set import EstimateSet
from isoate._inference.metadata import FitMetadata
from isoate._records.answer import Answer
from isoate._results.estimates import Estimates
from isoate._util.findings import announce
from isoate._util.options import check_between, suggests_keywords
from isoate._util.types import Interval
from isoate.exceptions import OptionError


class LATEResults(Estimates):
    """The results of :class:`LATE`.

    ``ITT`` is the instrument's effect on the outcome, ``First stage`` its effect on the take-up,
    and ``LATE`` their ratio. ``balance()`` and ``overlap()`` are of the instrument's two arms.

    The LATE's interval and p-value are Anderson and Rubin's, however strong the instrument. Where
    their set has a gap, its one row in ``conf_int()`` is the whole line.
    """

    @suggests_keywords
    def conf_int(
        self,
        alpha: float = 0.05,
        method: Interval | Literal["anderson-rubin"] = "normal",
        *,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha, simultaneous
            As in :meth:`Estimates.conf_int`.
        method : {"normal", "basic", "percentile", "anderson-rubin"}
            The last gives the LATE a set that holds however weak the instrument is. It may be
            unbounded. If it is in two pieces, ``LATE`` has two rows.

        Returns
        -------
        DataFrame
            The lower limits in column 0, and the upper in column 1.

        Raises
        ------
        OptionError
            If the method needs draws that the fit lacks.

        Examples
        --------
        >>> import isoate
        >>> rows = {"offer": [0, 1] * 40, "took": [0, 1, 0, 0] * 20, "y": [1, 5, 2, 3] * 20}
        >>> rows["x"] = [at // 4 for at in range(80)]
        >>> late = isoate.LATE("y ~ took | x", rows, instrument="offer").fit(n_boot=0)
        >>> late.conf_int(method="anderson-rubin").index.tolist()
        ['LATE', 'ITT', 'First stage']
        """
        if str(method).lower() != "anderson-rubin":
            return super().conf_int(alpha, method, simultaneous=simultaneous)  # type: ignore[arg-type]
        if simultaneous:
            raise OptionError(
                "Simultaneous intervals are normal ones; found method='anderson-rubin'."
            )
        limits = super().conf_int(alpha)
        frames = []
        for own in by_subgroup(self._estimates):
            pieces = anderson_rubin_set(own, check_between("alpha", alpha, 0, 1))
            frames += [pd.DataFrame(pieces, own.names[:1] * len(pieces)), limits.loc[own.names[1:]]]
        return pd.concat(frames)

    def compliers(self) -> pd.DataFrame:
        """Return the covariates' means among the ``compliers``, beside those of ``everyone``.

        Returns
        -------
        DataFrame
            One row a column, with the ``std_err`` of the compliers' mean. A complier takes the
            treatment just if the instrument is on.

        Examples
        --------
        >>> import isoate
        >>> rows = {"offer": [0, 1] * 40, "took": [0, 1, 0, 0] * 20, "y": [1, 5, 2, 3] * 20}
        >>> rows["x"] = [at // 4 for at in range(80)]
        >>> late = isoate.LATE("y ~ took | x", rows, instrument="offer").fit(n_boot=0)
        >>> late.compliers().loc["x", ["compliers", "everyone"]].round(1).to_dict()
        {'compliers': 9.5, 'everyone': 9.5}
        """
        return self._metadata.table("compliers")

    @classmethod
    def _pooled(
        cls, estimates: EstimateSet, metadata: FitMetadata, analyses: Sequence[FitMetadata]
    ) -> Estimates:
        """Judge the instrument's strength on the pooled estimates, and not on each data set's."""
        notes = [note for note in metadata.notes if note.code != "first_stage"]
        pooled = strength_findings(estimates)
        announce(pooled)
        return cls(with_anderson_rubin(estimates), replace(metadata, notes=(*notes, *pooled)))

    def _without_correction(self, paper: Answer) -> Estimates:
        estimates = with_anderson_rubin(paper.estimates)  # pooling drops each data set's test
        return super()._without_correction(paper._replace(estimates=estimates))

    def _match_metadata(self) -> FitMetadata:
        """Describe the instrument's arms, which are the ones that were weighted."""
        return replace(self._metadata, estimand="ate", names=self._held.sample.names)

    def _limits(self, alpha: float, method: Interval) -> pd.DataFrame:
        """Give tables one row per estimate: a set in two pieces becomes the whole line."""
        return self.conf_int(alpha, method).groupby(level=0, sort=False).agg({0: "min", 1: "max"})
