"""statsmodels' result of a joint test, which prints as a sentence."""

import numpy as np
from statsmodels.stats.contrast import ContrastResults


class JointTest(ContrastResults):
    """A chi-square test or an F test."""

    def __str__(self) -> str:
        statistic = float(np.squeeze(self.statistic))
        p_value = float(np.squeeze(self.pvalue))
        if self.distribution == "F":
            name = f"F({self.df_num:g}, {self.df_denom:.4g})"
        else:
            name = f"chi2({self.df_denom:g})"
        p_text = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
        return f"The joint test gives {name} = {statistic:.2f}, with {p_text}."

    __repr__ = __str__
