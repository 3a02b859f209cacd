"""Turn the content of format version 3 into that of version 4. Never change this file."""

import re
from typing import Any

import numpy as np

Saved = dict[str, Any]

QUOTES_DATA = re.compile(
    r"Row .* holds|missing-value code|Dropped levels|has labels that|has bytes that|exact strata '"
    r"|Only \w+ rows have|No \w+ row has|outside the outcome's range of|values between two periods"
    r"|cannot be estimated, and is NaN|could not be computed|No match was found"
)
"""Finds the notes of version 3 and earlier that may quote a label or a value."""


_TABLES = "balance", "overlap", "curves", "totals", "cohorts", "compliers"
# What a label's later fields are where a file lacks them, from its measure to its two values.
_LABEL_DEFAULTS: tuple[Any, ...] = (*(None,) * 7, (), None, None, None, None, (0.0, 1.0))
_MEASURES = {
    "RD": "Risk difference",
    "RR": "Risk ratio",
    "OR": "Odds ratio",
    "HR": "Hazard ratio",
    "Risk": "Risk",
    "RMST": "Restricted mean survival",
    "RMTL": "Mean time lost",
    "Rate": "Rate",
    "IRD": "Rate difference",
    "IRR": "Rate ratio",
    "QTE": "Effect",
}
_NAME = re.compile(rf"({'|'.join(_MEASURES)})([01])?(?:\(([^)]*)\))?(: .*)?", re.DOTALL)


def upgraded(old: Saved) -> Saved:
    """Convert a result, a model or a first stage."""
    new = dict(old)
    if "metadata" in old:
        settings = {name: text for name, text in old["metadata"]["settings"].items() if text}
        statistics = _statistics(old["metadata"]["statistics"], settings)
        changed = {"uncorrected": None, "settings": settings, "statistics": statistics}
        new["metadata"] = {**old["metadata"], **changed}
        estimates = _with_sizes(old["estimates"], old["metadata"]["statistics"])
        new["estimates"] = _with_words(estimates, settings)
    arrays = old.get("arrays")
    if arrays:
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
    blank = _LABEL_DEFAULTS[:10]
    labels = [
        (*label, *blank[len(label) :], float(next(remaining))) if label[1] == "mean" else label
        for label in estimates["labels"]
    ]
    return {**estimates, "labels": labels}


def _statistics(old: Saved, settings: Saved) -> Saved:
    """Sort the figures into the index's, the effect's and the tables."""
    tables = {name: old[name] for name in _TABLES if old.get(name) is not None}
    if "curves" in tables:
        tables["curves"] = tables["curves"].assign(std_err=_errors_of_band(tables["curves"]))
    further = old.get("further", {})
    return {
        "index": old["index"] and {**old["index"], "score_terms": old.get("score_terms")},
        "effect": old,
        "tables": tables,
        "further": {name: _with_words(each, settings) for name, each in further.items()},
        "fraction_missing": old.get("fraction_missing"),
    }


def _errors_of_band(curves: Any) -> Any:
    """Undo a 95% band on the log-log scale, which is all that was kept of a curve's errors."""
    survival = 1 - curves["risk"] if "risk" in curves else curves["survival"]
    upper = 1 - curves["lower"] if "risk" in curves else curves["upper"]
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = survival * np.log(survival) * np.log(np.log(upper) / np.log(survival))
    return np.where(np.isfinite(reach), reach, 0.0) / 1.959964


def _with_words(estimates: Saved, settings: Saved) -> Saved:
    """Spell out names such as ``Risk0(2)``, which is all that a label kept of its words."""
    labels = []
    for saved in estimates["labels"]:
        label = *saved, *_LABEL_DEFAULTS[len(saved) :]
        name, kind, outcome, subgroup, _, _, measure = label[:7]
        name = name.removesuffix(f" [{subgroup}]")
        is_ours = measure or ("event" in settings and "scale" not in settings)
        found = _NAME.fullmatch(name) if is_ours and name != outcome else None
        labels.append((*label, _words(found, kind, settings) if found else ""))
    return {**estimates, "labels": labels}


def _words(name: re.Match[str], kind: str, settings: Saved) -> str:
    measure, arm, time, levels = name.groups()
    text = _MEASURES[measure]
    if measure == "HR" and "cause" in settings:
        text = "Cause-specific hazard ratio"
    if time:
        text += {"HR": " to time ", "QTE": " at quantile "}.get(measure, " by time ") + time
    if arm:
        text += f", {('control', 'treated')[int(arm)]}"
    elif measure in ("RMST", "RMTL") and kind == "effect":
        text += ", difference"
    return text + (levels or "")
