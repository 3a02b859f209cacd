"""A user's names for variables, such as Stata's variable labels."""

import re
from collections.abc import Mapping

from isoate._util.findings import shown
from isoate._util.types import Labels
from isoate.exceptions import OptionError

_PYFIXEST_LEVEL = re.compile(r"(\w+)::([^:]+)")
_LEVEL = re.compile(r"(.*)\[(?:T\.)?(.*)\]")
_SUBGROUP = re.compile(r"(.*) \[(.*=.*)\]")
_CATEGORY = re.compile(r"C\((.*?)(?:,.*)?\)")
_QUOTED = re.compile(r"Q\((['\"])(.*)\1\)")


def variable_labels(labels: Labels) -> dict[str, str]:
    """Check ``labels`` and drop empty ones. Unused keys are allowed: a file labels all columns."""
    if labels is None:
        return {}
    if not isinstance(labels, Mapping):
        raise OptionError(f"labels must be a dict from old to new names; found {shown(labels)}.")
    for text in labels.values():
        if text is not None and not isinstance(text, str):
            raise OptionError(f"labels must be text; found {shown(text)}.")
    return {str(name): text for name, text in labels.items() if text and text.strip()}


def variable_and_level(column: str) -> tuple[str, str | None]:
    """Split a design column's name: ``C(g)[T.b]`` gives ``('g', 'b')``, and ``x`` has no level."""
    dummy = _LEVEL.fullmatch(column) or _PYFIXEST_LEVEL.fullmatch(column)
    name, level = (dummy[1], dummy[2]) if dummy else (column, None)
    category = _CATEGORY.fullmatch(name)
    if category:
        name = category[1]
    quoted = _QUOTED.fullmatch(name)
    return quoted[2] if quoted else name, level


def variables_in(column: str) -> set[str]:
    """Return the names that a design column is made from, without its functions and levels."""
    code = re.sub(r"\[.*?\]|::[^:]*|\w+=", "", column)
    return set(re.findall(r"(?<![\w.])[^\W\d]\w*(?![\w.(])", code))


def column_label(column: str, labels: Mapping[str, str]) -> str:
    """Name a design column by its own label, or else by those of its variables."""
    if column in labels:
        return labels[column]
    # Split an interaction at the colons that are outside brackets.
    factors = re.split(r":(?![^(\[]*[)\]])", column)
    if len(factors) > 1:
        named = [column_label(factor, labels) for factor in factors]
        return column if named == factors else " \u00d7 ".join(named)
    name, level = variable_and_level(column)
    if level is not None and (name in labels or "[T." in column):
        return f"{labels.get(name, name)}: {level}"
    if name in labels:
        return labels[name]
    spline = re.match(r"(?:bs|cr|cc)\((\w+)", name)
    if spline and spline[1] in labels and level:
        return f"{labels[spline[1]]}, spline {int(level) + 1}"
    power = re.fullmatch(r"I\((\w+) ?\*\* ?([23])\)", name)
    if power and power[1] in labels:
        return f"{labels[power[1]]}, {'squared' if power[2] == '2' else 'cubed'}"
    variable = name.removesuffix("_missing")
    if variable in labels:
        return f"{labels[variable]}, missing"
    log = re.fullmatch(r"np\.log\((\w+)\)", name)
    if log and log[1] in labels:
        return f"{labels[log[1]]}, log"
    return column


def row_parts(row: object) -> list[object]:
    """List what can be labelled in a name such as ``y [sex=1]``: itself, y, sex=1 and sex."""
    found = _SUBGROUP.fullmatch(row) if isinstance(row, str) else None
    if not found:
        return [row]
    groups = found[2].split(", ")
    return [row, found[1], *groups, *(each.partition("=")[0] for each in groups)]


def row_label(row: str, labels: Mapping[str, str]) -> str:
    """Name an estimate by its own label, or else by those of its outcome and subgroup."""
    found = _SUBGROUP.fullmatch(row)
    if row in labels or not found or not any(part in labels for part in row_parts(row)):
        return labels.get(row, row)
    return f"{labels.get(found[1], found[1])}, {subgroup_label(found[2], labels)}"


def subgroup_label(subgroup: str, labels: Mapping[str, str]) -> str:
    """Name a subgroup, such as ``sex=1, race=0``, by the labels of its levels or its columns."""
    names = []
    for group in subgroup.split(", "):
        column, _, level = group.partition("=")
        text = labels.get(f"{column}[{level}]", level)
        is_labelled = column in labels or text != level
        names.append(
            labels.get(group, f"{labels.get(column, column)} = {text}" if is_labelled else group)
        )
    return ", ".join(names)
