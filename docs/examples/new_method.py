"""A new method of weighting: inverse probabilities from a probit."""

from isoate import TreatmentEffectResults
from isoate._estimators.ipw import InverseWeighting
from isoate._matching.options import check_trim
from isoate._weighting.default import corrected
from isoate._weighting.method import Method


def _checked(options):
    return options | {"trim": check_trim(options["trim"])}


def _weigh(sample, options, progress):
    own = InverseWeighting(sample, options["estimand"], options["trim"], "probit")
    return corrected(own, options["flexible"], progress)


PROBIT = Method(
    _weigh, _checked, {"estimand": "ate", "trim": None, "flexible": True}, TreatmentEffectResults
)
