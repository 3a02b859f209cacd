"""Turn what format version 1 saved into the content of version 2. Never change this file.

Results were plain dicts. Models and first stages were pickled under the names of private
classes, for which :func:`register_names` supplies stand-ins.
"""

from typing import Any

import numpy as np
import pandas as pd

from isoate._storage.plain import from_plain, pack_index, unpack_index

Saved = dict[str, Any]


def results(state: Saved) -> Saved:
    """Convert a result."""
    state = from_plain(state)
    old, fit = state["sample"], state["fit"]
    sample, partition, isotonic = _sample(old), fit["partition"], fit["isotonic"]
    outcome, estimand = old["names"]["outcome"], fit["estimand"]
    n_given = len(unpack_index(old["rows"]["given"]))
    counts = {"given": n_given, "used": len(old["treated"]), "treated": int(old["treated"].sum())}
    counts |= {"unmatched": len(fit["unmatched"]), "trimmed": len(fit["unmatched"]) * fit["trims"]}
    counts |= {} if old["clusters"] is None else {"clusters": sample["units"]["count"]}
    arrays = {
        "propensity": fit["propensity"],
        "weights": fit["matching_weights"],
        "outcome": old["outcome"],
        "terms": fit["influence"],
    }
    if (
        "AIPW" not in fit["title"]
        and "Augmented" not in fit["title"]
        and not (isotonic and isotonic["adjust"])
    ):
        arrays["implied"] = fit["matching_weights"]
    figures, plan = {}, None
    if partition:
        counts["blocks"] = len(partition["shares"])
        keys = {"block": "labels", "index": "index_values", "residual": "residuals"}
        keys |= {"block_means": "means", "block_shares": "shares"}
        arrays |= {new: partition[key] for new, key in keys.items()}
    if isotonic:
        slopes = fit["rule"]["slopes"]
        adjusted = fit["estimates"][0] if isotonic["adjust"] else isotonic["adjusted"]
        figures = {key: isotonic[key] for key in ("criterion", "steps", "end_size", "components")}
        figures |= {
            "flexible": False,
            "index_names": list(old["design"]["names"]),
            "index_slopes": slopes / (np.linalg.norm(slopes) or 1.0),
            "index_errors": state["derived"]["index_errors"],
            "adjusted": np.nan if adjusted is None else float(adjusted),
            "score_terms": [],
        }
        plan = {
            "estimand": estimand,
            "boundary": isotonic["end_size"],
            "trim": None,
            "flexible": False,
        }
        plan |= {"no_overlap": isotonic["no_overlap"], "adjust": isotonic["adjust"]}
    labels: list[Any] = [(estimand.upper(), "effect", outcome, None, None, None)]
    labels += [(name, "mean", outcome, None, None, "") for name in ("POM0", "POM1")]
    return {
        "estimates": {
            "labels": labels,
            "values": fit["estimates"],
            "freedom": np.full(3, np.inf),
            "influence": None,
            **{key: fit[key] for key in ("covariance", "draws", "seed", "cov_type")},
        },
        "facts": {
            "title": fit["title"],
            "estimand": estimand,
            "names": sample["names"],
            "columns": old["design"]["names"],
            "counts": counts,
            "settings": fit["settings"],
            "outcome": outcome,
            "notes": [_note(text, category) for text, category in fit["notes"]],
            "figures": figures,
        },
        "rows": old["rows"],
        "matched": {
            "sample": sample,
            "arrays": arrays,
            "unmatched": fit["unmatched"],
            "rule": fit["rule"] and _rule(fit["rule"]),
            "plan": plan,
            "outcome_terms": [],
        },
    }


def first_stage(state: Saved) -> Saved:
    """Convert an ``IsotonicScore`` or a ``MonotoneIndex``."""
    predictor = vars(state["_predictor"])
    return {
        "figures": {key: value for key, value in state.items() if key != "_predictor"},
        "sample": _pickled_sample(predictor["sample"]),
        "rule": _rule(vars(predictor["rule"])),
    }


def model(state: Saved) -> Saved:
    """Convert a model that was not yet fitted."""
    old = vars(state["_sample"])
    options = {
        key.lstrip("_"): state[key]
        for key in ("_link", "_n_matches", "_radius", "_folds", "_clip")
        if key in state
    }
    for record in ("_options", "_plan"):
        options = (dict(vars(state[record])) if record in state else {}) | options
    if "_plan" in state:
        options["on"] = "score" if vars(state["_plan"])["link"] else "covariate"
    if "_learners" in state:
        options["propensity_learner"], options["outcome_learner"] = state["_learners"]
    return {
        "sample": _pickled_sample(state["_sample"]),
        "outcome": (vars(old["names"])["outcome"], old["outcome"], []),
        "options": options | {"estimand": state["_estimand"]},
    }


def _note(text: str, category: str | None) -> tuple[Any, ...]:
    return text, category, (text, 0) if text.startswith("Row ") else None


def _rule(old: Saved) -> Saved:
    return {**old, "strata": None, "kept": None, "terms": []}


def _sample(old: Saved) -> Saved:
    clusters, encoder = old["clusters"], old["encoder"]
    count = len(old["treated"]) if clusters is None else int(clusters.max()) + 1
    columns = [(key, {**column, "is_half": False}) for key, column in encoder["columns"]]
    return {
        **{key: old[key] for key in ("treated", "design", "adjusters", "weights", "rows")},
        "variables": None,
        "units": {"count": count, "of_row": clusters, "strata": None},
        "exact": None,
        "names": {**old["names"], "survey_strata": None},
        "encoder": {**encoder, "columns": columns, "fills": []},
        "notes": [],
    }


def _pickled_sample(pickled: Any) -> Saved:
    old = vars(pickled)
    rows, (inputs, kept, terms, columns) = vars(old["rows"]), old["encoder"].arguments
    designs = {
        key: old[key] and {**vars(old[key]), "basis": vars(vars(old[key])["basis"])}
        for key in ("design", "adjusters")
    }
    columns = [
        (key, {**vars(c), "values": pack_index(pd.Index(c.values))}) for key, c in columns.items()
    ]
    plain = {
        **old,
        **designs,
        "rows": {"given": pack_index(rows["given"]), "positions": rows["positions"]},
        "names": vars(old["names"]),
        "encoder": {"inputs": inputs, "kept": kept, "terms": terms, "columns": columns},
    }
    notes = [_note(n.text, n.category and n.category.__name__) for n in old["notes"]]
    return {**_sample(plain), "notes": notes}
