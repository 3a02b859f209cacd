"""What a fit found, as plain numbers. Results, reports and saved files all read this."""

from dataclasses import dataclass

from isoate._estimation.rule import ScoreRule
from isoate._util.arrays import Floats, Ints
from isoate._util.notes import Note


def estimate_names(estimand: str) -> list[str]:
    """Name the effect and the two potential-outcome means."""
    return [estimand.upper(), "POM0", "POM1"]


@dataclass(frozen=True)
class Partition:
    """The blocks of an estimator that has them.

    ``labels``, ``index_values`` and ``residuals`` go by row. ``means`` (of each arm) and
    ``shares`` (of the target population) go by block.
    """

    labels: Ints
    index_values: Floats
    residuals: Floats
    means: Floats
    shares: Floats


@dataclass(frozen=True)
class IsotonicDetails:
    """What only isotonic matching reports. ``adjusted`` is the check's estimate."""

    no_overlap: str
    adjust: bool
    end_size: int
    criterion: float
    steps: int
    components: dict[str, float]
    adjusted: float | None


@dataclass(frozen=True)
class Fit:
    """Estimates go in the order effect, control mean, treated mean.

    ``settings`` are shown in the summary, and ``unmatched`` lists the rows that have no
    counterpart although the estimand needs one. If ``trims``, they left the target population.
    """

    title: str
    estimand: str
    settings: dict[str, str]
    estimates: Floats
    covariance: Floats
    influence: dict[str, Floats]
    propensity: Floats
    matching_weights: Floats
    unmatched: Ints
    rule: ScoreRule | None
    notes: tuple[Note, ...]
    partition: Partition | None = None
    isotonic: IsotonicDetails | None = None
    trims: bool = False
    cov_type: str = "analytic"
    draws: Floats | None = None
    seed: int | None = None

    @property
    def names(self) -> list[str]:
        """The names of the three estimates."""
        return estimate_names(self.estimand)
