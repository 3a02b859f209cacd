"""Treatment effects by isotonic propensity score matching."""

from isoate import datasets, simulation
from isoate._designs.arms.model import MultiArmEstimates, MultiArmSurvivalEstimates, multi_arm
from isoate._designs.flow import Flow
from isoate._designs.heterogeneity.results import HeterogeneityEstimates
from isoate._designs.imputed_match import ImputedMatch
from isoate._designs.instrument.model import LATE
from isoate._designs.instrument.results import LATEResults
from isoate._designs.matched_sample import MatchedSample, TargetedMatch, match
from isoate._designs.panel.model import DifferenceInDifferences
from isoate._designs.panel.results import DifferenceInDifferencesResults
from isoate._designs.panel.trend_sensitivity import TrendSensitivity
from isoate._designs.survival.results import SurvivalEstimates
from isoate._estimators.aipw.model import AIPW
from isoate._estimators.distance.nearest import NearestNeighborMatching
from isoate._estimators.distance.pairs import PairMatching as _PairMatching
from isoate._estimators.distance.radius import RadiusMatching
from isoate._estimators.first_stage import IsotonicScore, MonotoneIndex, monotone_index, uc_isotonic
from isoate._estimators.ipw import IPW
from isoate._estimators.isotonic import IsotonicMatching
from isoate._estimators.stratification import Stratification
from isoate._report.tables.cells import Latex
from isoate._report.tables.compare import compare
from isoate._report.tables.frames import as_table
from isoate._report.tables.outcomes import outcome_table
from isoate._report.tables.summary import Summary
from isoate._report.tables.table import Table
from isoate._results.e_values import EValues
from isoate._results.effects import (
    BlockResults,
    IsotonicMatchingResults,
    NeighborResults,
    PooledResults,
    TreatmentEffectResults,
)
from isoate._results.estimates import Estimates, load
from isoate._results.permutation import PermutationTest
from isoate._results.pool import pool
from isoate._results.sensitivity import Sensitivity
from isoate._storage import old_modules as _old_modules
from isoate._version import __version__ as __version__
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

_old_modules.register({name: globals()[name] for name in __all__} | {"PairMatching": _PairMatching})
