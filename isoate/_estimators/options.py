"""Checks of the options that the estimators on a fitted score share."""

from isoate._matching.options import check_trim
from isoate._records.rows import LINKS
from isoate._util.options import check_choice
from isoate._weighting.method import Options
from isoate.exceptions import OptionError


def check_shared(options: Options) -> None:
    """Check the options that all five estimators have."""
    options["link"] = check_choice("link", options["link"], LINKS)
    options["trim"] = check_trim(options["trim"])


def refuse_exact(estimator: str, options: Options) -> None:
    """Refuse exact strata for an estimator that weights."""
    if options["exact"] is not None:
        raise OptionError(
            f"{estimator} cannot honour exact: it weights rows, and forms no matched sets to keep "
            "within a stratum. Add the columns to the covariates, or use IsotonicMatching, "
            "Stratification, NearestNeighborMatching or RadiusMatching."
        )
