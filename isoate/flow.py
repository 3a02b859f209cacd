"""The flow of participants, as a table and as a diagram."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from isoate._report.labels import variable_labels
from isoate._report.plots.flow import plot_flow
from isoate._report.tables.cells import INDENT, Panel, Row, count
from isoate._report.tables.table import Table
from isoate._util.types import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["Flow"]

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
