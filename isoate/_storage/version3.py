"""Turn the content of format version 3 into that of version 4. Never change this file."""

from typing import Any

Saved = dict[str, Any]


def upgraded(old: Saved) -> Saved:
    """Convert a result, a model or a first stage."""
    new = dict(old)
    if "metadata" in old:
        new["metadata"] = {**old["metadata"], "uncorrected": None}
    if arrays := old.get("arrays"):
        # The score's searched terms were part of its index.
        score_terms = arrays["rule"]["terms"] if arrays["rule"] else []
        outcome = {**arrays["outcome"], "score_terms": score_terms}
        new["arrays"] = {**arrays, "outcome": outcome, "uncorrected": None}
    if "options" in old:  # a model of version 1, which had only the paper's estimator
        new["options"] = {"flexible": False, **old["options"]}
    return new
