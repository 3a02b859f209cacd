"""The estimates of how an effect varies."""

from __future__ import annotations

from typing import TYPE_CHECKING

from isoate._inference.hypotheses import constant_effect_test
from isoate._results.estimates import Estimates
from isoate._util.arrays import Floats

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


class HeterogeneityEstimates(Estimates):
    """What :meth:`MatchedSample.heterogeneity` and :meth:`MatchedSample.effect_curve` return."""

    def wald_test(
        self, r_matrix: str | Floats | tuple[Floats, Floats] | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses jointly; by default, that the effect does not vary.

        Parameters
        ----------
        r_matrix, scalar
            As in :meth:`Estimates.wald_test`. Without ``r_matrix``, the hypothesis is that every
            slope is zero, or that the curve is flat.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Raises
        ------
        OptionError
            If there are more hypotheses than degrees of freedom.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> slopes = matched.heterogeneity("wt82_71", on="age", n_boot=0)
        >>> bool(slopes.wald_test().pvalue > 0.05)
        True
        """
        if r_matrix is not None:
            return super().wald_test(r_matrix, scalar)
        return constant_effect_test(
            self._estimates, self._metadata.statistics.more("knots"), scalar
        )

    def test_equal(self, outcome: str | None = None) -> ContrastResults:
        """Test that the effect does not vary, as ``wald_test()`` does.

        Parameters
        ----------
        outcome : str, optional
            Not needed, as there is one outcome.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Raises
        ------
        OptionError
            If there are more hypotheses than degrees of freedom.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> slopes = matched.heterogeneity("wt82_71", on="age", n_boot=0)
        >>> bool(slopes.test_equal().pvalue > 0.05)
        True
        """
        return self.wald_test()
