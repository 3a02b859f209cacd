"""Turn the content of format version 3 into that of version 4. Never change this file."""

import re
from typing import Any

Saved = dict[str, Any]

QUOTES_DATA = re.compile(
    r"Row .* holds|missing-value code|Dropped levels|has labels that|has bytes that|exact strata '"
    r"|Only \w+ rows have|No \w+ row has|outside the outcome's range of|values between two periods"
    r"|cannot be estimated, and is NaN|could not be computed|No match was found"
)
"""Finds the notes of version 3 and earlier that may quote a label or a value."""


def upgraded(old: Saved) -> Saved:
    """Convert a result, a model or a first stage."""
    new = dict(old)
    if "metadata" in old:
        new["metadata"] = {**old["metadata"], "uncorrected": None}
        new["estimates"] = _with_sizes(old["estimates"], old["metadata"]["statistics"])
    if arrays := old.get("arrays"):
        # The score's searched terms were part of its index.
        score_terms = arrays["rule"]["terms"] if arrays["rule"] else []
        outcome = {**arrays["outcome"], "score_terms": score_terms}
        counted = None if arrays["neighbours"] else arrays["weights"] > 0
        new["arrays"] = {**arrays, "outcome": outcome, "uncorrected": None, "counted": counted}
    if "options" in old:  # a model of version 1, which had only the paper's estimator
        new["options"] = {"flexible": False, **old["options"]}
    return new


def _with_sizes(estimates: Saved, statistics: Saved) -> Saved:
    """Move the effective sizes of a 0/1 outcome's arms to the labels of their means."""
    sizes = statistics.get("effective_sizes")
    overlap = statistics.get("overlap")
    totals = statistics.get("totals")
    has_risks = totals is not None and "events" in totals and "time" not in totals
    if has_risks and overlap is not None and overlap.index.name != "arm":  # several matches
        sizes = overlap["effective_n"]
    if sizes is None:
        return estimates
    remaining = iter(sizes)
    # The fields after a label's family: its measure, counts, place and quotient.
    blank = (None,) * 7 + ((), None, None)
    labels = [
        (*label, *blank[len(label) :], float(next(remaining))) if label[1] == "mean" else label
        for label in estimates["labels"]
    ]
    return {**estimates, "labels": labels}
