"""Treatment effects by isotonic propensity score matching."""

__version__ = "0.1.0"

from isoate import datasets, simulation
from isoate._estimation.first_stage import IsotonicScore, MonotoneIndex, monotone_index, uc_isotonic
from isoate._report.tables.cells import Latex
from isoate._report.tables.compare import compare
from isoate._report.tables.frames import as_table
from isoate._report.tables.summary import Summary
from isoate._report.tables.table import Table
from isoate.comparison import AIPW, IPW, NearestNeighborMatching, RadiusMatching, Stratification
from isoate.exceptions import (
    BalanceWarning,
    BootstrapWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    ExportWarning,
    FormulaError,
    IsoateError,
    IsoateWarning,
    LimitError,
    OptionError,
    OverlapError,
    OverlapWarning,
    SmallSampleWarning,
    SpecificationWarning,
    StorageError,
    UnknownOptionError,
)
from isoate.model import IsotonicMatching
from isoate.results import BlockResults, IsotonicMatchingResults, TreatmentEffectResults, load

__all__ = [
    "AIPW",
    "IPW",
    "BalanceWarning",
    "BlockResults",
    "BootstrapWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "ExportWarning",
    "FormulaError",
    "IsoateError",
    "IsoateWarning",
    "IsotonicMatching",
    "IsotonicMatchingResults",
    "IsotonicScore",
    "Latex",
    "LimitError",
    "MonotoneIndex",
    "NearestNeighborMatching",
    "OptionError",
    "OverlapError",
    "OverlapWarning",
    "RadiusMatching",
    "SmallSampleWarning",
    "SpecificationWarning",
    "StorageError",
    "Stratification",
    "Summary",
    "Table",
    "TreatmentEffectResults",
    "UnknownOptionError",
    "as_table",
    "compare",
    "datasets",
    "load",
    "monotone_index",
    "simulation",
    "uc_isotonic",
]
