"""The one table of what is refused. The manual prints it; `python -m tests.studies refusals`."""

from typing import NamedTuple

from isoate._designs.matched_sample import METHODS
from isoate._weighting.method import DATA_OPTIONS
from tests.combinations.options import OPTIONS

ARMS = "multi_arm()", "multi_arm(event=)"
ESTIMANDS = "estimand='att'", "estimand='atc'", "estimand='ato'"
TRIMMING = "trim", "no_overlap='trim'"


class Refusal(NamedTuple):
    """Any of ``these`` with any of ``those`` raises an error, which ``says`` some words."""

    these: tuple
    those: tuple
    says: str
    reason: str


def foreign_options(method):
    """Refuse the options of the isotonic match that another method does not declare."""
    lacking = (
        METHODS["isotonic"].options.keys() - METHODS[method].options.keys() - DATA_OPTIONS.keys()
    )
    return Refusal(
        (f"method={method!r}",),
        tuple(name for name, option in OPTIONS.items() if lacking & option.keywords.keys()),
        "belongs to another way to match",
        "These options belong to another method.",
    )


REFUSALS = [
    Refusal(
        ARMS,
        (*ESTIMANDS, *TRIMMING),
        "each is over everyone",
        "The means are comparable only if each is over everyone.",
    ),
    Refusal(ARMS, ("treated",), "control=", "There is no one treated arm. Use `control=`."),
    Refusal(
        ("target",),
        (*ESTIMANDS, *TRIMMING, "method='nearest'"),
        "The target is the whole population",
        "The target is the population. Choose its rows instead.",
    ),
    Refusal(
        ("method='nearest'",),
        ("estimand='ato'",),
        "partners for one arm",
        "Pairs give the effect on the arm that seeks partners.",
    ),
    *(foreign_options(name) for name in METHODS if name != "isotonic"),
    Refusal(
        ("method='ipw'",),
        ("exact", "small exact strata"),
        "forms no matched sets",
        "Weights form no matched sets. Add the column to the covariates.",
    ),
    Refusal(
        ("trim",),
        ("small exact strata",),
        "mostly chance",
        "A score that is fitted within a few rows is mostly chance.",
    ),
    Refusal(
        ("two-way groups",),
        ("bootstrap()", "cov_type='bootstrap'"),
        "No bootstrap resamples two ways",
        "No bootstrap resamples two ways of clustering at once.",
    ),
    Refusal(
        ("two-way groups",),
        ("survey_strata",),
        "one column of primary units",
        "A survey has one column of primary units.",
    ),
    Refusal(("by",), ("each",), "Give one", "Subgroups are either crossed or taken in turn."),
    Refusal(
        ("repeated cross-sections",),
        TRIMMING,
        "cannot be trimmed",
        "A cell's three matches would each keep other rows.",
    ),
    Refusal(
        ("treated",),
        ("repeated cross-sections", "never"),
        "but not from when",
        "These need each unit's first treated period, and `treated` names a status.",
    ),
]


def refusals_of(question, chosen):
    named = {question, *chosen}
    return [each for each in REFUSALS if named & set(each.these) and named & set(each.those)]


def table():
    def cell(names):
        return ", ".join(name if " " in name else f"`{name}`" for name in names)

    lines = [f"| {cell(each.these)} | {cell(each.those)} | {each.reason} |" for each in REFUSALS]
    return "\n".join(["| This | With this | Why |", "|---|---|---|", *lines, ""])
