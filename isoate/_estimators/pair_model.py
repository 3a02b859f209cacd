"""The model behind ``match(method="nearest")``."""

from isoate._estimators.model import Model, ModelData, Options
from isoate._estimators.pairs import PairOptions, PairWeighting
from isoate._inference.options import FitOptions
from isoate._matching.options import check_trim
from isoate._results.effects import NeighborResults
from isoate._util.options import check_between, check_count, check_flag
from isoate._util.types import ColumnOption, Level, Missing, SingleUnit, Trim
from isoate._weighting.default import corrected
from isoate._weighting.study import Method
from isoate._weighting.weighting import Weighting
from isoate.exceptions import OptionError


class PairMatching(Model[NeighborResults]):
    """Its keywords are the options of :func:`match` that it can honour."""

    _results_class = NeighborResults

    def __init__(
        self,
        endog: ModelData,
        treatment: None,
        exog: None,
        *,
        estimand: str = "att",
        caliper: float | None = None,
        replace: bool = False,
        ratio: int = 1,
        score: ColumnOption = None,
        treated: Level | None = None,
        weights: ColumnOption = None,
        groups: ColumnOption = None,
        survey_strata: ColumnOption = None,
        single_unit: SingleUnit = "raise",
        exact: ColumnOption = None,
        trim: Trim = None,
        missing: Missing = "drop",
    ) -> None:
        super().__init__(endog, treatment, exog, {})

    @classmethod
    def _checked(cls, options: Options) -> Options:
        caliper = options["caliper"]
        return options | {
            "caliper": None if caliper is None else check_between("caliper", caliper, 0),
            "replace": check_flag("replace", options["replace"]),
            "ratio": check_count("ratio", options["ratio"], 1),
            "trim": check_trim(options["trim"]),
        }

    @staticmethod
    def _method(options: Options) -> Method:
        if options["estimand"] not in ("att", "atc"):
            raise OptionError(
                "method='nearest' finds partners for one arm, so it gives the ATT or the ATC, and "
                f"not the {options['estimand'].upper()}. That needs method='isotonic'."
            )
        checked = PairOptions(*(options[name] for name in PairOptions._fields))
        flexible = options.get("flexible", False)
        return lambda sample, progress: corrected(
            PairWeighting(sample, checked), flexible, progress
        )

    def _weigh(self, options: FitOptions) -> Weighting:
        return self._method(self._options)(self._sample, options.progress)
