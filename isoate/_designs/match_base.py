"""What a question needs of a match, whether it is of one data set or of several imputed ones."""

from collections.abc import Callable, Sequence
from typing import Any

from isoate._inference.metadata import FitMetadata
from isoate._inference.options import FitOptions
from isoate._util.findings import as_warnings
from isoate._weighting.study import Study
from isoate.exceptions import IsoateWarning

Answerer = Callable[[Study, FitOptions], Any]


class MatchBase:
    """The base of `MatchedSample`, with one `Study`, and `ImputedMatch`, with several."""

    _metadata: FitMetadata
    _studies: Sequence[Study]

    def _ask(self, answer: Answerer, options: FitOptions, **columns: Any) -> Any:
        """Call ``answer`` on each study, and pool the results if there are several.

        ``columns`` are the user's arguments that may be arrays rather than column names. An array
        is the same in every imputed data set, which deserves a warning.
        """
        raise NotImplementedError

    @property
    def nobs(self) -> int:
        """The number of rows in use; over imputed data sets, their average."""
        return self._metadata.counts.used

    @property
    def notes(self) -> list[str]:
        """Everything that was dropped, merged or warned about."""
        return list(map(str, self._metadata.notes))

    @property
    def warnings(self) -> list[IsoateWarning]:
        """The warnings of the match, whether or not a filter hid them."""
        return as_warnings(self._metadata.notes)
