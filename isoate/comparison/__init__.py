"""The usual estimators, with the same inputs and results as isotonic matching."""

from isoate.comparison._aipw import AIPW
from isoate.comparison._ipw import IPW
from isoate.comparison._nearest import NearestNeighborMatching
from isoate.comparison._radius import RadiusMatching
from isoate.comparison._stratification import Stratification

__all__ = ["AIPW", "IPW", "NearestNeighborMatching", "RadiusMatching", "Stratification"]
