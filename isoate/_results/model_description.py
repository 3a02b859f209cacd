"""The names and arrays of a model, which its results keep."""

from types import SimpleNamespace
from typing import TypeVar

import numpy as np

from isoate._data.sample import Names, Outcome, Sample
from isoate._inference.metadata import FitMetadata
from isoate._records.rows import FitArrays
from isoate._util.arrays import Floats
from isoate.exceptions import OptionError

_Held = TypeVar("_Held")


def still_held(value: _Held | None) -> _Held:
    """Return a value that holds per-row data, or raise if ``remove_data()`` has cleared it."""
    if value is None:
        raise OptionError("This needs the rows, which remove_data() took out. Fit again.")
    return value


class ModelDescription:
    """The rows that a model uses, under their names. A loaded result's ``model`` is one."""

    _sample: Sample | None
    _outcome: Outcome | None

    def __init__(self, metadata: FitMetadata, arrays: FitArrays | None) -> None:
        outcome = str(metadata.outcome)
        self._sample = arrays.sample if arrays else None
        self._outcome = Outcome(outcome, arrays.fitted.values) if arrays else None
        self._describe(
            metadata.names, outcome, metadata.columns, metadata.counts.used, metadata.estimand
        )

    def _describe(
        self, names: Names, outcome: str, columns: tuple[str, ...], nobs: int, estimand: str
    ) -> None:
        self._names = names
        self._outcome_name = outcome
        self._columns = columns
        self._nobs = nobs
        self._estimand = estimand

    def __repr__(self) -> str:
        formula = self.formula or f"{self.endog_names} ~ {self.treatment_name} | ..."
        return f"<{type(self).__name__}: {formula}, {self.nobs:,} rows>"

    @property
    def estimand(self) -> str:
        """``"ate"``, ``"att"``, ``"atc"`` or ``"ato"``."""
        return self._estimand

    @property
    def formula(self) -> str | None:
        """The formula, if the model was built from one."""
        return self._names.formula

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return self._nobs

    @property
    def endog(self) -> Floats:
        """A copy of the outcome."""
        return still_held(self._outcome).values.copy()

    @property
    def treatment(self) -> np.ndarray:
        """A copy of the treatment, as 0 and 1."""
        return still_held(self._sample).treated.astype(int)

    @property
    def exog(self) -> Floats:
        """A copy of the design, one row an observation, with no constant."""
        return still_held(self._sample).design.columns.T.copy()

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._outcome_name

    @property
    def treatment_name(self) -> str:
        """The treatment's name."""
        return self._names.treatment

    @property
    def exog_names(self) -> list[str]:
        """The names of the design columns."""
        return list(self._columns)

    @property
    def data(self) -> SimpleNamespace:
        """``param_names`` and ``row_labels``, where statsmodels keeps them."""
        labels = self._sample.rows.labels if self._sample else None
        return SimpleNamespace(
            param_names=[self._estimand.upper(), "POM0", "POM1"], row_labels=labels
        )
