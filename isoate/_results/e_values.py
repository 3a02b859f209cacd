"""How strong a hidden confounder must be to explain a ratio away."""

import numpy as np
import pandas as pd

from isoate._checks.balance import events_column
from isoate._checks.confounding import e_value
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._inference.intervals import wald_limits
from isoate._inference.metadata import FitMetadata
from isoate._report.tables.cells import Panel, Row, number
from isoate._report.tables.table import Table
from isoate._util.arrays import Floats
from isoate.exceptions import OptionError

_COMMON = 0.15  # below this risk, VanderWeele and Ding take an OR or HR as a risk ratio


class EValues:
    """What ``sensitivity()`` returns for ratios, such as those of survival and rates.

    Attributes
    ----------
    e_value, e_value_interval : Series
        For each ratio, the least risk ratio, with both treatment and outcome, that could explain
        away the estimate, or the nearer limit of its interval.

    References
    ----------
    VanderWeele, T. J. and Ding, P. (2017). Sensitivity analysis in observational research:
    introducing the E-value.
    """

    def __init__(self, estimates: EstimateSet, metadata: FitMetadata, alpha: float) -> None:
        if not estimates.is_ratio.any():
            raise OptionError(
                "sensitivity() gives E-values for ratios, and these estimates hold none. Other "
                "bounds need an effect() in the study's own population."
            )
        self._metadata = metadata
        self._alpha = alpha
        self._converted: list[str] = []
        figures = np.vstack([estimates.values, wald_limits(estimates, alpha)]).T
        rows = {}
        for label, own in zip(estimates.labels, figures, strict=True):
            if label.kind == "ratio":
                ratio, low, high = self._as_risk_ratios(label, own)
                nearer = np.nan if np.isnan(low + high) else float(np.clip(1, low, high))
                rows[label.name] = [own[0], e_value(ratio), e_value(nearer)]
        self._table = pd.DataFrame.from_dict(rows, orient="index")
        self.e_value = self._table[1].rename("e_value")
        self.e_value_interval = self._table[2].rename("e_value_interval")

    def __repr__(self) -> str:
        return str(self.summary())

    def summary(self) -> Table:
        """Tabulate each ratio with its two E-values.

        Returns
        -------
        Table

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> ratio = matched.effects("I(wt82_71 > 5)", scale="ratio", n_boot=0)
        >>> ratio.sensitivity().summary().as_frame().columns.tolist()
        ['Ratio', 'E-value', 'For the 95% limit']
        """
        rows: list[Row] = [
            [str(name), *(number(each, 2) for each in row)] for name, row in self._table.iterrows()
        ]
        header = ["", "Ratio", "E-value", f"For the {1 - self._alpha:.0%} limit"]
        notes = [
            "The E-value is the least risk ratio, with both treatment and outcome, that a hidden "
            "confounder would need to explain the ratio away."
        ]
        if self._converted:
            names = ", ".join(self._converted)
            notes.append(f"The event is not known to be rare, so risk ratios approximate {names}.")
        notes += [note.printed for note in self._metadata.notes if note.kind]
        return Table([Panel(header, [rows])], "Sensitivity to hidden confounding", None, notes)

    def _as_risk_ratios(self, label: Label, ratios: Floats) -> Floats:
        """Convert odds and hazard ratios of a common event (VanderWeele and Ding 2017).

        RR = sqrt(OR), and RR = (1 - 0.5^sqrt(HR)) / (1 - 0.5^sqrt(1 / HR)).
        """
        measure = label.measure or label.name  # older files hold no measure
        if measure not in ("HR", "OR") or self._risk(label) < _COMMON:
            return ratios
        self._converted.append(label.name)
        root = np.sqrt(ratios)
        with np.errstate(divide="ignore"):
            return root if measure == "OR" else (1 - 0.5**root) / (1 - 0.5 ** (1 / root))

    def _risk(self, label: Label) -> float:
        """Return the larger of the two risks that a ratio compares; 1 if it is unknown."""
        if label.risk is not None:
            return label.risk
        totals = self._metadata.statistics.table("totals")  # all that an older file holds
        if totals is None or "events" not in totals:
            return 1.0
        own = totals[totals["subgroup"] == (label.subgroup or "")]
        return own[events_column(label.at)].sum() / max(own["n"].sum(), 1)
