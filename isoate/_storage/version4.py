"""Turn the content of format version 4 into that of version 5. Never change this file."""

from typing import Any

Saved = dict[str, Any]

# A label was a tuple of these, which in an older file stops early.
_LABEL_KEYS = (
    "name", "kind", "outcome", "subgroup", "nobs", "family", "measure", "counts", "at", "quotient",
    "effective_size", "risk", "two_values", "words", "is_skewed", "n_treated", "split",
)  # fmt: skip
# Settings were text. These are the ones that are computed with.
_NUMBERS = {"base_period": int, "earliest_base": int, "horizon": float}


def upgraded(old: Saved) -> Saved:
    """Convert a result. Models and first stages have not changed."""
    if "metadata" not in old:
        return old
    changed = {"estimates": _estimates(old["estimates"]), "metadata": _metadata(old["metadata"])}
    return {**old, **changed, "arrays": _arrays(old["arrays"])}


def _estimates(old: Saved) -> Saved:
    """Name each label's fields. One that has counts of few events had melded limits."""
    labels = [dict(zip(_LABEL_KEYS, each, strict=False)) for each in old["labels"]]
    return {**old, "labels": [x | {"is_melded": bool(x.get("counts"))} for x in labels]}


def _arrays(old: Saved | None) -> Saved | None:
    """Only the results of ``fit()`` had arrays, and they hold their outcome, not its columns."""
    return old and {**old, "columns": [], "uncorrected": _arrays(old["uncorrected"])}


def _metadata(old: Saved) -> Saved:
    """Take the score's terms out of the index, since every method of weighting now has them."""
    index = old["statistics"]["index"]
    statistics = {**old["statistics"], "score_terms": index["score_terms"] if index else None}
    statistics["further"] = {k: _estimates(x) for k, x in statistics.get("further", {}).items()}
    if statistics["effect"].get("few_events"):  # format 3 showed the score interval for them
        statistics["effect"] = {**statistics["effect"], "interval": "score"}
    settings = {name: _NUMBERS.get(name, str)(text) for name, text in old["settings"].items()}
    main_families = ("periods", "HR") if "event" in settings else ()
    paper = old["uncorrected"]
    return {
        **old,
        "statistics": statistics,
        "settings": settings,
        "main_families": ("IRR",) if "rates_per" in settings else main_families,
        "notes": list(map(_note, old["notes"])),
        "uncorrected": paper and (_estimates(paper[0]), _metadata(paper[1])),
    }


def _note(old: Saved) -> Saved:
    """Give its code to the note on an instrument's strength, which pooling replaces."""
    is_strength = old.get("brief", "").startswith("the instrument is weak")
    return {**old, "code": "first_stage"} if is_strength else old
