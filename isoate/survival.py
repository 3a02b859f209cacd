"""The estimates for a time to an event."""

import pandas as pd

from isoate.estimates import Estimates

__all__ = ["SurvivalEstimates"]


class SurvivalEstimates(Estimates):
    """What :meth:`MatchedSample.survival` returns.

    ==============================  ==========================================================
    ``RD(5)``, ``RR(5)``            The difference and the ratio of the risks by time 5
    ``Risk0(5)``, ``Risk1(5)``      Those risks, without and with treatment
    ``RMST``, ``RMST0``, ``RMST1``  The difference in mean survival to the horizon, and each mean
    ``HR``                          The marginal hazard ratio, with Efron's rule for ties
    ==============================  ==========================================================
    """

    @property
    def curves(self) -> pd.DataFrame:
        """Each ``arm``'s weighted Kaplan-Meier curve, one row a ``time``.

        ``survival`` holds from that time on. ``lower`` and ``upper`` are a pointwise 95% band,
        and ``at_risk`` counts the matched rows that were still followed just before.
        """
        return self._facts.figures["curves"].copy()
