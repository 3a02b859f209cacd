"""The frozen sample that every estimator starts from."""

from dataclasses import dataclass

import pandas as pd

from isoate._data.basis import Basis
from isoate._data.columns.source import Source
from isoate._data.formula.encoder import Encoder
from isoate._util.arrays import Flags, Floats, Ints
from isoate._util.notes import Note


@dataclass(frozen=True)
class Design:
    """Independent, finite columns, one in each row of ``columns``."""

    columns: Floats
    names: tuple[str, ...]
    basis: Basis


@dataclass(frozen=True)
class Rows:
    """Where the rows in use stand among those given."""

    given: pd.Index
    positions: Ints | None

    @property
    def labels(self) -> pd.Index:
        """The user's labels of the rows in use."""
        return self.given.copy() if self.positions is None else self.given[self.positions]


@dataclass(frozen=True)
class Names:
    """What the user called things. ``arms`` holds the control's label, then the treated's."""

    outcome: str
    treatment: str
    arms: tuple[str, str]
    formula: str | None = None
    weights: str | None = None
    groups: str | None = None


@dataclass(frozen=True)
class Sample:
    """Complete rows as clean arrays that the user cannot change.

    ``weights`` have mean 1, and are None when all are equal. ``clusters`` count from 0.
    ``adjusters`` is a second design, for a regression of the outcome.
    """

    outcome: Floats
    treated: Flags
    design: Design
    adjusters: Design | None
    weights: Floats | None
    clusters: Ints | None
    rows: Rows
    names: Names
    notes: tuple[Note, ...]
    encoder: Encoder
    source: Source | None = None

    @property
    def n_rows(self) -> int:
        """The number of rows in use."""
        return len(self.outcome)

    @property
    def n_treated(self) -> int:
        """The number of treated rows."""
        return int(self.treated.sum())

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters, if there are any."""
        return None if self.clusters is None else int(self.clusters.max()) + 1
