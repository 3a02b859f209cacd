"""The flow of participants: how many rows are lost at each step, as in a CONSORT diagram."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from isoate._data.build import missing_by_column
from isoate._data.inputs import Expression, Inputs
from isoate._designs.match_base import MatchBase
from isoate._records.rows import FitArrays
from isoate._report.labels import variable_labels
from isoate._report.plots.flow import plot_flow
from isoate._report.tables.cells import INDENT, Panel, Row, count
from isoate._report.tables.table import Table
from isoate._util.arrays import Flags, Ints
from isoate._util.options import suggests_keywords
from isoate._util.types import Labels
from isoate._weighting.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@suggests_keywords
def flow(
    self: MatchBase, outcomes: str | Sequence[str] | None = None, *, labels: Labels = None
) -> Flow:
    """Count the rows given, and those lost to ``subset``, missing values and the match.

    Parameters
    ----------
    outcomes : str or list of str, optional
        Columns or terms whose missing values to count too.
    labels : dict, optional
        Labels for variables, for ``"Treated"`` and ``"Control"``, and for the table's own rows.

    Returns
    -------
    Flow
        A table by arm. Its ``plot()`` draws the diagram.

    Raises
    ------
    FormulaError
        If an outcome names no column of the data.

    Examples
    --------
    >>> import isoate
    >>> data = isoate.datasets.load_nhefs()
    >>> matched = isoate.match("qsmk ~ age + sex", data)
    >>> matched.flow("wt82_71").as_frame().loc["Matched"].astype(int).tolist()
    [403, 1163, 1566]
    """
    names = [outcomes] if isinstance(outcomes, str) else list(outcomes or ())
    copies = [flow_counts(study, list(map(study.expression, names))) for study in self._studies]
    return Flow(copies, labels)


def flow_counts(study: Study, outcomes: Sequence[Expression]) -> pd.DataFrame:
    """Count the controls, the treated and the rows of neither arm, at each step.

    The index is (step, variable). A row with several missing values is counted at the first. An
    outcome with missing values is matched again, which may drop or regain other rows; the step
    "rematched" is the net loss.
    """
    inputs = study.inputs
    arrays = study.weighting().arrays
    arms = _arms(inputs, arrays)
    rows = {}
    remaining = np.ones(len(arms), dtype=bool)

    def count(step: str, who: Flags, name: str = "") -> None:
        rows[step, name] = np.bincount(arms[who], minlength=3)

    def lose(step: str, who: Flags, name: str = "") -> None:
        count(step, who & remaining, name)
        remaining[who] = False

    def only(numbers: Ints) -> Flags:
        return np.bincount(numbers, minlength=len(arms)) > 0

    count("given", remaining)
    if inputs.subset is not None:
        lose("subset", ~only(inputs.subset))
    for name, gaps in missing_by_column(inputs).items():
        lose("missing", gaps, name)
    numbers = arrays.sample.rows.numbers
    lose("weightless", ~only(numbers))
    count("in use", remaining)
    lose("unmatched", only(numbers[arrays.weights() == 0]))
    count("matched", remaining)
    for each in outcomes:
        count("no outcome", remaining & each.gaps, each.name)
        own = study.weighting(list(each.columns.values())).arrays
        analysed = only(own.sample.rows.numbers[own.weights() > 0])
        change = 1 * (remaining & ~each.gaps) - analysed
        rows["rematched", each.name] = np.bincount(arms, change, 3).astype(int)
        count("analysed", analysed, each.name)
    return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows))


def _arms(inputs: Inputs, arrays: FitArrays) -> Ints:
    """Code each row as 0 (control), 1 (treated) or 2 (missing, or of another level)."""
    known = np.flatnonzero(~inputs.treatment.gaps)
    levels = np.full(len(inputs.index), -1)
    levels[known] = pd.factorize(inputs.treatment.on(known).values)[0]
    arm_of_level = np.full(levels.max() + 2, 2)
    arm_of_level[levels[arrays.sample.rows.numbers]] = arrays.sample.treated
    return arm_of_level[levels]


_STAGES = {"given": "Rows given", "in use": "In use", "matched": "Matched", "analysed": "With {}"}
_LOSSES = {
    "subset": "Outside the subset",
    "missing": "Missing {}",
    "weightless": "Weight of zero",
    "unmatched": "Trimmed or unmatched",
    "no outcome": "Missing {}",
    "rematched": "Net loss on matching again",
}


class Flow(Table):
    """What :meth:`MatchedSample.flow` returns. Print it, plot it, or export it like any table."""

    def __init__(self, copies: Sequence[pd.DataFrame], labels: Labels) -> None:
        renamed = variable_labels(labels)
        counts = pd.concat(copies).groupby(level=[0, 1], sort=False).mean().round().astype(int)
        self._arms = [renamed.get(arm, arm) for arm in ("Treated", "Control")]
        self._steps = []
        for (step, name), (control, treated, neither) in counts.iterrows():
            words = (_STAGES | _LOSSES)[step].format(renamed.get(name, name))
            words = renamed.get(words, words)
            if step in _STAGES or control or treated or neither:
                self._steps.append((step, words, treated, control, neither))
        has_neither = counts[2].any()
        plain: list[Row] = []
        for _, words, *sizes in self._steps:
            plain.append([words, *map(count, [*sizes[: 2 + has_neither], sum(sizes)])])
        shown: list[Row] = [
            [f"{INDENT}{row[0]}" if step[0] in _LOSSES else row[0], *row[1:]]
            for step, row in zip(self._steps, plain, strict=True)
        ]
        header = ["", *self._arms, *(["Neither"] if has_neither else []), "Total"]
        notes = ["A row that lacks several values is counted at the first."]
        if "analysed" in counts.index:
            notes.append("An outcome with gaps is matched again on the rows that have it.")
        if len(copies) > 1:
            notes.append(f"Counts are averages over {len(copies)} imputed data sets.")
        caption = "Flow of participants"
        super().__init__([Panel(header, [shown])], caption, None, notes, Panel(header, [plain]))

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the flow diagram.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> figure = matched.flow().plot()
        """
        stages = []
        lost: list[str] = []
        of_outcomes: tuple[list[str], list[str]] = [], []
        for step, words, treated, control, neither in self._steps:
            total = f"{words}: {treated + control + neither:,}"
            arms = f"{self._arms[0]} {treated:,}; {self._arms[1]} {control:,}"
            if step == "analysed":
                of_outcomes[1].extend([total, arms])
            elif step in _LOSSES:
                (of_outcomes[0] if step in ("no outcome", "rematched") else lost).append(
                    f"{total} ({arms})"
                )
            elif lost or step != "in use":
                stages.append((lost, [total, arms]))
                lost = []
        return plot_flow([*stages, *([of_outcomes] if of_outcomes[1] else [])], ax)
