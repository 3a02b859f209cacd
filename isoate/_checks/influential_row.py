"""Find one row that decides an estimate."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from isoate._checks.precision import effective_sizes
from isoate._data.sample import Outcome
from isoate._records.rows import FitArrays
from isoate._util.arrays import Floats
from isoate._util.findings import Finding, shown
from isoate.exceptions import DataWarning

_MOVE = 0.6  # standard errors; such a row holds over a third of the variance
# Among n effective rows, an ordinary one moves a mean by up to this many standard errors / sqrt(n).
_BY_CHANCE = 4.5
_REMEDY = (
    "If one of its values is a code or a slip, correct it. If they are real, report the fit "
    "without it too, or transform the outcome."
)


def influential_row_findings(
    arrays: FitArrays, outcome: Outcome, influence: Floats, error: float, name: str
) -> list[Finding]:
    """Warn of the row whose deletion would move an estimate most, if the move is large.

    To first order, deleting row i changes the estimate by -influence[i] / N.
    """
    sample = arrays.sample
    stand_ins = sample.units.stand_ins
    if stand_ins:  # allow for the weights that make up for missing outcomes
        influence = stand_ins.influence(influence[None])[0, stand_ins.places]
    row = int(np.abs(influence).argmax())
    move = -influence[row] / sample.n_rows
    notes = [note for note in outcome.notes if note.row]
    if any(note.kind for note in notes):  # a suspect code has its own warning
        return []
    if any(note.row == (outcome.name, row) for note in notes):
        # An outlier inflates the small-sample corrections, so compare with the uncorrected standard
        # error.
        limit = _MOVE * np.linalg.norm(influence) / sample.n_rows
    else:
        limit = error * max(_MOVE, _BY_CHANCE / np.sqrt(effective_sizes(arrays).min()))
    if not (abs(move) > limit and error > 0):
        return []
    effect = (
        f"{'raise' if move > 0 else 'lower'} {name} by about {abs(move):.3g}, which is "
        f"{abs(move) / error:.1f} standard errors."
    )
    cause = f"Leaving out {sample.noun} {shown(sample.rows.labels[row])} would {effect}"
    anonymous = f"Leaving out one {sample.noun} would {effect}"
    return [
        Finding(
            cause,
            DataWarning,
            _REMEDY,
            anonymous=anonymous,
            code="influential_row",
            subject=(name,),
        )
    ]


def extreme_rows_as_warnings(notes: Iterable[Finding]) -> list[Finding]:
    """Turn an outcome's note on an extreme row into a warning.

    This is for slopes and a panel's cells. Their many estimates each have some row of large
    influence, so the influence values cannot tell whether the extreme one matters.
    """
    return [
        replace(note, kind=DataWarning, remedy=_REMEDY) if note.row and not note.kind else note
        for note in notes
    ]
