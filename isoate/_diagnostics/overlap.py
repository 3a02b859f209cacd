"""Describe how well the arms overlap, and warn where they do not."""

import numpy as np
import pandas as pd

from isoate._data.sample import Sample
from isoate._estimation.problem import IN_TARGET
from isoate._inference.record import Fit
from isoate._util.arrays import Floats, Ints
from isoate._util.notes import Note, counted
from isoate.exceptions import OverlapWarning

_UNTRUSTWORTHY_SHARE = 0.1


def effective_size(weights: Floats) -> float:
    """Return Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))


def overlap_table(sample: Sample, fit: Fit) -> pd.DataFrame:
    """Describe each arm's scores and matching weights."""
    rows = {}
    for arm, name in enumerate(("control", "treated")):
        member = sample.treated == arm
        scores, weights = fit.propensity[member], fit.matching_weights[member]
        rows[name] = {
            "n": len(scores),
            "score_min": scores.min(),
            "score_max": scores.max(),
            "effective_n": effective_size(weights),
            "max_weight": weights.max(),
            "max_weight_share": weights.max() / weights.sum(),
            "no_counterpart": int(member[fit.unmatched].sum()),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("arm")
    table.attrs["notes"] = [
        "Effective sizes are Kish's. Each arm's weights sum to the sample size."
    ]
    return table


def unmatched_share(sample: Sample, estimand: str, unmatched: Ints) -> float:
    """Return the share of the target population's rows that have no counterpart."""
    sizes = np.array([sample.n_rows - sample.n_treated, sample.n_treated])
    return len(unmatched) / float(sizes @ IN_TARGET[estimand])


def one_arm_block_notes(sample: Sample, estimand: str, unmatched: Ints, action: str) -> list[Note]:
    """Say what became of the rows in blocks with one arm."""
    if not len(unmatched):
        return []
    share = unmatched_share(sample, estimand, unmatched)
    whole = {"ate": "all", "att": "the treated", "atc": "the control"}[estimand]
    found = f"{counted(len(unmatched))} ({share:.1%} of {whole} rows)"
    if action == "trim":
        return [
            Note(
                f"Trimmed {found} with no counterpart in the other arm. The "
                f"{estimand.upper()} is for the remaining rows only."
            )
        ]
    text = (
        f"Found {found} with no counterpart in the other arm, and merged them into the next block."
    )
    if share > _UNTRUSTWORTHY_SHARE:
        lead = "Most rows have no counterpart. " if share > 0.5 else ""
        text = f"{lead}{text} This {estimand.upper()} is an extrapolation and cannot be trusted."
    text += (
        " no_overlap='trim' leaves them out of the target population, and no_overlap='raise' "
        "refuses the fit."
    )
    arms = sample.treated[unmatched]
    if estimand == "ate" and (arms.all() or not arms.any()):
        text += f" estimand='{'atc' if arms[0] else 'att'}' needs no counterpart for them."
    return [Note(text, OverlapWarning)]
