"""Treatment effects by isotonic propensity score matching."""

__version__ = "0.5.0"

import sys as _sys

from isoate import datasets, simulation
from isoate._report.tables.cells import Latex
from isoate._report.tables.compare import compare
from isoate._report.tables.frames import as_table
from isoate._report.tables.outcomes import outcome_table
from isoate._report.tables.summary import Summary
from isoate._report.tables.table import Table
from isoate._storage import version1 as _version1
from isoate.arms import MultiArmEstimates, MultiArmSurvivalEstimates, multi_arm
from isoate.comparison import AIPW, IPW, NearestNeighborMatching, RadiusMatching, Stratification
from isoate.e_values import EValues
from isoate.estimates import Estimates, load
from isoate.exceptions import (
    BalanceWarning,
    BootstrapWarning,
    CensoringWarning,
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
    WeakInstrumentWarning,
)
from isoate.first_stage import IsotonicScore, MonotoneIndex, monotone_index, uc_isotonic
from isoate.flow import Flow
from isoate.heterogeneity import HeterogeneityEstimates
from isoate.imputation import pool
from isoate.imputed_match import ImputedMatch
from isoate.instrument import LATE, LATEResults
from isoate.matching import MatchedSample, TargetedMatch, match
from isoate.model import IsotonicMatching
from isoate.panel import DifferenceInDifferences, DifferenceInDifferencesResults
from isoate.permutation import PermutationTest
from isoate.results import (
    BlockResults,
    IsotonicMatchingResults,
    NeighborResults,
    PooledResults,
    TreatmentEffectResults,
)
from isoate.sensitivity import Sensitivity
from isoate.survival import SurvivalEstimates
from isoate.trends import TrendSensitivity

__all__ = [
    "AIPW",
    "IPW",
    "LATE",
    "BalanceWarning",
    "BlockResults",
    "BootstrapWarning",
    "CensoringWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DifferenceInDifferences",
    "DifferenceInDifferencesResults",
    "EValues",
    "Estimates",
    "ExportWarning",
    "Flow",
    "FormulaError",
    "HeterogeneityEstimates",
    "ImputedMatch",
    "IsoateError",
    "IsoateWarning",
    "IsotonicMatching",
    "IsotonicMatchingResults",
    "IsotonicScore",
    "LATEResults",
    "Latex",
    "LimitError",
    "MatchedSample",
    "MonotoneIndex",
    "MultiArmEstimates",
    "MultiArmSurvivalEstimates",
    "NearestNeighborMatching",
    "NeighborResults",
    "OptionError",
    "OverlapError",
    "OverlapWarning",
    "PermutationTest",
    "PooledResults",
    "RadiusMatching",
    "Sensitivity",
    "SmallSampleWarning",
    "SpecificationWarning",
    "StorageError",
    "Stratification",
    "Summary",
    "SurvivalEstimates",
    "Table",
    "TargetedMatch",
    "TreatmentEffectResults",
    "TrendSensitivity",
    "UnknownOptionError",
    "WeakInstrumentWarning",
    "as_table",
    "compare",
    "datasets",
    "load",
    "match",
    "monotone_index",
    "multi_arm",
    "outcome_table",
    "pool",
    "simulation",
    "uc_isotonic",
]

# Files of format 3 name this module as it was called then.
_sys.modules["isoate.modifiers"] = _sys.modules["isoate.heterogeneity"]
_version1.register_names({"IsotonicScore": IsotonicScore, "MonotoneIndex": MonotoneIndex})
