"""The names and arrays of a model, as statsmodels' table tools look for them."""

from types import SimpleNamespace

import numpy as np

from isoate._data.sample import Sample
from isoate._inference.record import estimate_names
from isoate._util.arrays import Floats


class ModelDescription:
    """The rows that a model uses, under their names. A loaded result's ``model`` is one."""

    def __init__(self, sample: Sample, estimand: str) -> None:
        self._sample, self._estimand = sample, estimand

    def __repr__(self) -> str:
        names = self._sample.names
        formula = names.formula or f"{names.outcome} ~ {names.treatment} | ..."
        return f"<{type(self).__name__}: {formula}, {self.nobs:,} rows>"

    @property
    def estimand(self) -> str:
        """``"ate"``, ``"att"`` or ``"atc"``."""
        return self._estimand

    @property
    def formula(self) -> str | None:
        """The formula, if the model was built from one."""
        return self._sample.names.formula

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return self._sample.n_rows

    @property
    def endog(self) -> Floats:
        """A copy of the outcome."""
        return self._sample.outcome.copy()

    @property
    def treatment(self) -> np.ndarray:
        """A copy of the treatment, as 0 and 1."""
        return self._sample.treated.astype(int)

    @property
    def exog(self) -> Floats:
        """A copy of the design, one row an observation, with no constant."""
        return self._sample.design.columns.T.copy()

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._sample.names.outcome

    @property
    def treatment_name(self) -> str:
        """The treatment's name."""
        return self._sample.names.treatment

    @property
    def exog_names(self) -> list[str]:
        """The names of the design columns."""
        return list(self._sample.design.names)

    @property
    def data(self) -> SimpleNamespace:
        """``param_names`` and ``row_labels``, where statsmodels keeps them."""
        names = estimate_names(self._estimand)
        return SimpleNamespace(param_names=names, row_labels=self._sample.rows.labels)
