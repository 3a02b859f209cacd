"""Turn the content of format version 2 into that of version 3. Never change this file."""

import re
from typing import Any

Saved = dict[str, Any]

# Version 2 held a warning as one text. Its remedy began with one of these.
_REMEDY = re.compile(
    r"(?<=\.) (?=(Refit|Report|Use|Pass|Choose|Try|Set|See|Read|Keep|Cut|Coarser|Impute|Estimate"
    r"|Regress|Compare|Leave|A term such as|A wider|If (it|they|the))\b)"
)


def upgraded(old: Saved) -> Saved:
    """Convert a result, a model or a first stage."""
    new = dict(old)
    if "facts" in old:
        new["metadata"] = _metadata(new.pop("facts"))
        matched = new.pop("matched")
        new["arrays"] = matched and _arrays(matched)
        new["estimates"] = {**old["estimates"], "df": old["estimates"]["freedom"]}
    if "sample" in old:
        new["sample"] = _sample(old["sample"])
    if "rule" in old:
        new["rule"] = _rule(old["rule"])
    if "outcome" in old:
        name, values, notes = old["outcome"]
        new["outcome"] = name, values, _findings(notes)
    return new


def _findings(notes: list[Any]) -> list[Saved]:
    found = []
    for text, kind, row in notes:
        start = _REMEDY.search(text) if kind else None
        cause, remedy = (text[: start.start()], text[start.end() :]) if start else (text, "")
        found.append({"kind": kind, "cause": cause, "remedy": remedy, "row": row})
    return found


def _sample(old: Saved) -> Saved:
    inputs = list(map(str, old["encoder"]["inputs"]))
    new = {**old, "notes": _findings(old["notes"])}
    for key in ("design", "adjusters"):
        if old[key]:
            new[key] = {
                **old[key],
                "sources": tuple(_sources(x, inputs) for x in old[key]["names"]),
            }
    if old["variables"]:
        new["variables"] = [(*each, _sources(each[0], inputs)) for each in old["variables"]]
    return new


def _sources(name: str, inputs: list[str]) -> tuple[str, ...]:
    """Find the raw columns in a printed name, which is all that version 2 kept of them."""
    if name in inputs:
        return (name,)
    quoted = [each for each in inputs if f"Q({each!r})" in name]
    bare = re.sub(r"Q\((['\"]).*?\1\)|\[[^\[\]]*\]", "", name)
    found = re.findall(r"(?<![\w.])\w+(?![\w(])", bare)
    levels = [each for each in inputs if name.startswith(f"{each}[")]
    return *quoted, *levels, *(each for each in found if each in inputs)


def _terms(old: list[Any]) -> list[Any]:
    return [(atoms, 1 if by_treatment else None, "") for atoms, by_treatment in old]


def _rule(old: Saved) -> Saved:
    return {**old, "terms": _terms(old["terms"])}


def _metadata(old: Saved) -> Saved:
    figures, index = dict(old["figures"]), None
    settings = {key.lower().replace(" ", "_"): text for key, text in old["settings"].items()}
    flexible = figures.pop("flexible", False) or settings.get("adjustment") == "searched terms"
    if "index_slopes" in figures:
        keys = {"names": "index_names", "slopes": "index_slopes", "std_errors": "index_errors"}
        keys |= {key: key for key in ("criterion", "steps", "end_size")}
        index = {new: figures.pop(key) for new, key in keys.items()}
    return {
        **{key: old[key] for key in ("title", "estimand", "names", "columns", "counts", "outcome")},
        "settings": settings,
        "notes": _findings(old["notes"]),
        "statistics": {**figures, "index": index},
        "flexible": flexible,
    }


def _arrays(old: Saved) -> Saved:
    arrays, blocks, neighbours = old["arrays"], None, None
    if "block" in arrays:
        blocks = arrays["block"], arrays["index"], arrays["block_shares"]
    if "match_order" in arrays:
        neighbours = arrays["match_order"], arrays["match_start"], arrays["match_stop"]
    # Three searches, and then the first with its runners-up.
    *searches, lenient = list(map(_terms, old["outcome_terms"])) or [[]]
    union = [term for terms in searches for term in terms]
    union = [term for at, term in enumerate(union) if term not in union[:at]]
    return {
        "sample": _sample(old["sample"]),
        **{key: arrays.get(key) for key in ("propensity", "weights", "target")},
        "unmatched": old["unmatched"],
        "rule": old["rule"] and _rule(old["rule"]),
        "options": old["plan"],
        "blocks": blocks,
        "neighbours": neighbours,
        "outcome": {
            "values": arrays["outcome"],
            "influence_terms": arrays["terms"],
            "implied_weights": arrays.get("implied"),
            "residuals": arrays.get("residual"),
            "block_means": arrays.get("block_means"),
            "model_residuals": arrays.get("model_residual"),
            "terms": [union, union + [t for t in lenient if t not in union]] if searches else [],
            "indices": [],
        },
    }
