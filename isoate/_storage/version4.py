"""Turn the content of format version 4 into that of version 5. Never change this file."""

from typing import Any

Saved = dict[str, Any]

_LABEL_DEFAULTS = (None, None, None, None, (0.0, 1.0), "", False, None, "")  # after its counts


def upgraded(old: Saved) -> Saved:
    """Convert a result. Models and first stages have not changed."""
    if "metadata" not in old:
        return old
    changed = {"estimates": _estimates(old["estimates"]), "metadata": _metadata(old["metadata"])}
    return {**old, **changed, "arrays": _arrays(old["arrays"])}


def _estimates(old: Saved) -> Saved:
    """Mark each label that has counts of few events, whose limits were melded."""
    labels = [
        (*x, *_LABEL_DEFAULTS[len(x) - 8 :], True) if len(x) > 7 and x[7] else x
        for x in old["labels"]
    ]
    return {**old, "labels": labels}


def _arrays(old: Saved | None) -> Saved | None:
    """Only the results of ``fit()`` had arrays, and they hold their outcome, not its columns."""
    return old and {**old, "columns": [], "uncorrected": _arrays(old["uncorrected"])}


def _metadata(old: Saved) -> Saved:
    """Take the score's terms out of the index, since every method of weighting now has them."""
    index = old["statistics"]["index"]
    statistics = {**old["statistics"], "score_terms": index["score_terms"] if index else None}
    statistics["further"] = {k: _estimates(x) for k, x in statistics.get("further", {}).items()}
    paper = old["uncorrected"]
    return {
        **old,
        "statistics": statistics,
        "notes": list(map(_note, old["notes"])),
        "uncorrected": paper and (_estimates(paper[0]), _metadata(paper[1])),
    }


def _note(old: Saved) -> Saved:
    """Give its code to the note on an instrument's strength, which pooling replaces."""
    is_strength = old.get("brief", "").startswith("the instrument is weak")
    return {**old, "code": "first_stage"} if is_strength else old
