"""The output of a fit, which a results object wraps and a file stores."""

from typing import NamedTuple

from isoate._data.sample import Rows
from isoate._inference.estimate_set import EstimateSet
from isoate._inference.metadata import Deferred, FitMetadata
from isoate._records.rows import FitArrays


class Answer(NamedTuple):
    """Estimates, what is known of their analysis, and the ``rows`` that any of them uses.

    Where all come from one set of weights, the ``arrays`` hold it. ``uncorrected`` is the answer
    that ``flexible=False`` gives on the same resamples. Its checks cost time, so it is deferred.
    """

    estimates: EstimateSet
    metadata: FitMetadata
    rows: Rows | None = None
    arrays: FitArrays | None = None
    uncorrected: "Deferred[Answer] | None" = None
