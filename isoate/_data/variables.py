"""The user's covariates one by one, before categories become dummies."""

import keyword
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from isoate._util.arrays import Floats, Ints
from isoate._util.types import Level


@dataclass(frozen=True)
class Variable:
    """A number, or a category whose values are positions in ``levels``.

    ``name`` is as in the design's columns, and ``code`` gives the values inside a term.
    """

    name: str
    code: str
    values: Floats
    levels: tuple[Level, ...] | None = None

    @classmethod
    def of_labels(cls, name: str, code: str, labels: pd.Categorical) -> "Variable":
        """Make a category."""
        return cls(name, code, np.asarray(labels.codes), tuple(labels.categories.tolist()))


Variables = Sequence[Variable]


def take_rows(variables: Variables, rows: Ints | slice | None) -> Variables:
    """Keep some rows; None keeps all."""
    return variables if rows is None else [replace(v, values=v.values[rows]) for v in variables]


def plain_variables(names: Iterable[str], columns: Floats) -> Variables:
    """Take each column of a matrix as a number."""
    return [Variable(n, column_code(n), values) for n, values in zip(names, columns, strict=True)]


def column_code(name: str) -> str:
    """Write a column's name as a formula needs it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"
