"""The types of public arguments."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import IO, Any, Literal, TypeAlias

import numpy as np
import numpy.typing as npt
import pandas as pd

ArrayLike: TypeAlias = npt.ArrayLike | pd.Series | pd.DataFrame
Frame: TypeAlias = pd.DataFrame | Mapping[Any, ArrayLike]
"""A polars frame or an Arrow table is accepted too."""
ColumnOption: TypeAlias = str | ArrayLike | None
EvalEnv: TypeAlias = int | Mapping[str, Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
File: TypeAlias = str | PathLike[str] | IO[bytes]
Level: TypeAlias = str | int | float | bool
Labels: TypeAlias = Mapping[Any, str] | None

Boundary: TypeAlias = Literal["paper", "smaller-arm"] | int | Callable[[int], float]
Trim: TypeAlias = Literal["optimal"] | float | Sequence[float] | None
NoOverlap: TypeAlias = Literal["merge", "trim", "raise"]
Missing: TypeAlias = Literal["drop", "raise", "indicator"]
SingleUnit: TypeAlias = Literal["raise", "adjust", "certainty"]
Link: TypeAlias = Literal["logit", "probit"]
CovType: TypeAlias = Literal["analytic", "bootstrap"]
Interval: TypeAlias = Literal["normal", "basic", "percentile", "score"]


class Default(str):
    """Marks an option's default value, to tell it from the same string passed by the user.

    The package may replace a default when the data or other options call for it. It never replaces
    a value that the user passed.
    """


NORMAL: Any = Default("normal")
ANALYTIC: Any = Default("analytic")
