"""The frozen sample that every estimator starts from, and an outcome on its rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from isoate._data.basis import Basis
from isoate._data.columns.source import Source
from isoate._data.exact import ExactStrata
from isoate._data.formula.encoder import Encoder
from isoate._data.units import Units
from isoate._data.variables import Variables
from isoate._util.arrays import Flags, Floats, Ints
from isoate._util.notes import Note


@dataclass(frozen=True)
class Design:
    """Independent, finite columns, one in each row of ``columns``.

    The last ``n_dummies`` of a score's design stand for its exact strata.
    """

    columns: Floats
    names: tuple[str, ...]
    basis: Basis
    n_dummies: int = 0


@dataclass(frozen=True)
class Rows:
    """Where the rows in use stand among those given; None is all of them."""

    given: pd.Index
    positions: Ints | None

    @property
    def labels(self) -> pd.Index:
        """The user's labels of the rows in use."""
        return self.given.copy() if self.positions is None else self.given[self.positions]

    @property
    def numbers(self) -> Ints:
        """The positions of the rows in use."""
        return np.arange(len(self.given)) if self.positions is None else self.positions


@dataclass(frozen=True)
class Names:
    """What the user called things. ``arms`` holds the control's label, then the treated's."""

    treatment: str
    arms: tuple[str, str]
    formula: str | None = None
    weights: str | None = None
    groups: str | None = None
    survey_strata: str | None = None


@dataclass(frozen=True)
class Sample:
    """Complete rows as clean arrays that the user cannot change. It holds no outcome.

    ``weights`` have mean 1, and are None when all are equal. ``adjusters`` is a second
    design, for a regression of the outcome.
    """

    treated: Flags
    design: Design
    variables: Variables
    adjusters: Design | None
    weights: Floats | None
    units: Units
    exact: ExactStrata | None
    rows: Rows
    names: Names
    encoder: Encoder
    notes: tuple[Note, ...] = ()
    source: Source | None = None

    @property
    def n_rows(self) -> int:
        """The number of rows in use."""
        return len(self.treated)

    @property
    def n_treated(self) -> int:
        """The number of treated rows."""
        return int(np.count_nonzero(self.treated))

    @property
    def smaller_arm(self) -> int:
        """The number of rows in the smaller arm."""
        return min(self.n_treated, self.n_rows - self.n_treated)

    @property
    def row_weights(self) -> Floats:
        """The sampling weights, or ones where all are equal."""
        return np.ones(self.n_rows) if self.weights is None else self.weights

    @property
    def clusters(self) -> Ints | None:
        """Each row's cluster, counted from 0."""
        return self.units.of_row


@dataclass(frozen=True)
class Outcome:
    """An outcome on a sample's rows. Estimators take it centred, so its level costs no digits."""

    name: str
    values: Floats
    notes: tuple[Note, ...] = ()

    @cached_property
    def level(self) -> float:
        """The mean; for a constant outcome, exactly its value."""
        return float(np.clip(self.values.mean(), self.values.min(), self.values.max()))

    @cached_property
    def centred(self) -> Floats:
        """The values less their level."""
        return self.values - self.level
