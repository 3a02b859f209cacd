"""Each estimand is a tilt: the weight that the target population gives to a score."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from isoate._util.arrays import Flags, Floats

EstimandName = Literal["ate", "att", "atc", "ato"]


@dataclass(frozen=True)
class Estimand:
    """A tilt h(p) with its derivative, and the words for its ``population``."""

    population: str
    tilt: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]

    def target(self, score: Floats) -> Floats:
        """Return T = h(p) + h'(p)(W - p), for a control and then for a treated row."""
        tilt, slope = self.tilt(score), self.slope(score)
        return np.array([tilt - slope * score, tilt + slope * (1 - score)])

    @property
    def needs_match(self) -> Flags:
        """Whether a control with no treated counterpart is in the target, and the reverse."""
        return self.tilt(np.array([0.0, 1.0])) > 0


ESTIMANDS = {
    "ate": Estimand("the whole population", np.ones_like, np.zeros_like),
    "att": Estimand("the treated", lambda p: p, np.ones_like),
    "atc": Estimand("the controls", lambda p: 1 - p, lambda p: -np.ones_like(p)),
    "ato": Estimand("the overlap population", lambda p: p * (1 - p), lambda p: 1 - 2 * p),
}
