"""The joint covariance and the joint draws of numbers that are computed on different rows."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from isoate._data.sample import EstimationData, Rows, Units
from isoate._inference.bootstrap import NO_OVERLAP, FitOptions, Resampler, Task, failure_findings
from isoate._inference.covariance import Influence, stacked_biases
from isoate._inference.estimate_set import EstimateSet
from isoate._util.arrays import Floats, Ints
from isoate._util.findings import Finding
from isoate._util.options import BIASES, stream
from isoate.exceptions import OptionError

_NO_CROSSED_DRAWS = "No bootstrap resamples two ways of clustering at once"


class Refit(NamedTuple):
    """How a draw of the ``data`` is weighted again, and gives the numbers and ``n_side`` more."""

    data: EstimationData
    rematch: Callable[[EstimationData], Any]
    redo: Callable[[Any], Floats]
    n_side: int = 0


@dataclass(frozen=True)
class Numbers:
    """Some ``values``, on some ``rows``.

    Without a ``refit``, a draw moves them by the influence of the rows that it repeats or lacks.
    """

    values: Floats
    influence: Influence | None
    rows: Rows
    refit: Refit | None = None


class Joint:
    """Numbers side by side. ``units`` are their one sample's, or number those of any rows."""

    def __init__(self, parts: Sequence[Numbers], units: Units | Callable[[Ints], Units]) -> None:
        self._parts, self.rows = parts, parts[0].rows
        self._places: list[Ints | None] = [None] * len(parts)
        if isinstance(units, Units):
            self.units = units
            return
        by_part = [part.rows.numbers for part in parts]
        is_used = np.zeros(len(self.rows.given), dtype=bool)
        for own in by_part:
            is_used[own] = True
        numbers, places = np.flatnonzero(is_used), is_used.cumsum() - 1
        self._places = [None if len(own) == len(numbers) else places[own] for own in by_part]
        self.rows, self.units = Rows(self.rows.given, numbers), units(numbers)

    def possible(self, options: FitOptions) -> tuple[FitOptions, list[Finding]]:
        """Drop the draws if the rows are clustered two ways, and say so."""
        if not (self.units.crossed and options.n_boot):
            return options, []
        if options.cov_type == "bootstrap" and not options.can_do_without_draws:
            raise OptionError(f"{_NO_CROSSED_DRAWS}. Use analytic errors, or cluster one way.")
        note = Finding(f"{_NO_CROSSED_DRAWS}, so there are no draws, and the errors are analytic.")
        return replace(options, n_boot=0, cov_type="analytic"), [note]

    def analytic(self) -> EstimateSet:
        """Return the numbers, with the covariance of their influence values."""
        pairs = zip(self._parts, self._places, strict=True)
        influences = [replace(part.influence, rows=rows) for part, rows in pairs if part.influence]
        values = np.concatenate([part.values for part in self._parts])
        raw = EstimateSet.of_influence(values, influences, self.units)
        for places, biases in self._biases():
            raw.covariance[np.ix_(places, places)] += biases @ biases.T
        return raw

    def _biases(self) -> Iterator[tuple[Ints, Floats]]:
        """Yield the places of the numbers that share a weighting, and so its biases."""
        places: dict[int, list[int]] = defaultdict(list)
        influences: dict[int, list[Influence]] = defaultdict(list)
        start = 0
        for part in self._parts:
            if part.influence and part.influence.biases is not None:
                places[id(part.rows)].extend(range(start, start + len(part.values)))
                influences[id(part.rows)].append(part.influence)
            start += len(part.values)
        for key, own in influences.items():
            yield np.array(places[key]), stacked_biases(own)

    def with_draws(
        self, raw: EstimateSet, options: FitOptions, made: Floats | None = None
    ) -> tuple[EstimateSet, list[Finding]]:
        """Add the draws, unless they are ``made`` already, and report those that failed."""
        raw, reason = replace(raw, draws=made, seed=options.seed), NO_OVERLAP
        if made is None:
            raw, reason = self._drawn(raw, options)
        return raw, failure_findings(raw, reason)

    def _drawn(self, raw: EstimateSet, options: FitOptions) -> tuple[EstimateSet, str]:
        """Run the draws, in which parts on the same data share a match. Say why any failed."""
        parts, sharing, tasks = self._parts, defaultdict(list), []
        for at, part in enumerate(parts):
            sharing[id(part.refit.data if part.refit else part)].append(at)
        sizes = [len(part.values) + (part.refit.n_side if part.refit else 0) for part in parts]
        for own in sharing.values():
            size, rows = sum(sizes[at] for at in own), self._places[own[0]]
            if refits := [refit for at in own if (refit := parts[at].refit)]:
                redraw = _Redraw(refits[0].rematch, [refit.redo for refit in refits])
                tasks.append(Task(redraw, refits[0].data, size, rows))
            else:
                tasks.append(Task(_Linear.of(parts[own[0]]), None, size, rows))
        resampler = Resampler(tasks, self.units, options.seed)
        draws, reason = resampler.run(options.n_boot, options.n_jobs, options.progress)

        order = [at for own in sharing.values() for at in own]
        columns = np.split(draws, np.cumsum([sizes[at] for at in order])[:-1], axis=1)
        by_part = dict(zip(order, columns, strict=True))
        own_draws, side_draws = zip(
            *(np.split(by_part[at], [len(part.values)], axis=1) for at, part in enumerate(parts)),
            strict=True,
        )
        draws = np.hstack(own_draws)
        # Resampling cannot show a bias, so each draw gets a normal error of its size.
        rng = stream(options.seed, BIASES)
        for places, biases in self._biases():
            draws[:, places] += rng.standard_normal((len(draws), 2)) @ biases.T
        return replace(raw, draws=draws, side_draws=side_draws), reason


@dataclass(frozen=True)
class _Redraw:
    """Weights a draw's rows once, and computes the numbers of all parts that share the weights."""

    rematch: Callable[[EstimationData], Any]
    functions: Sequence[Callable[[Any], Floats]]

    def __call__(self, data: EstimationData) -> Floats:
        match = self.rematch(data)
        return np.concatenate([function(match) for function in self.functions])


@dataclass(frozen=True)
class _Linear:
    values: Floats
    slopes: Floats

    @classmethod
    def of(cls, part: Numbers) -> "_Linear":
        assert part.influence is not None
        return cls(part.values, part.influence.terms(slice(None))[0] / part.influence.n_rows)

    def __call__(self, counts: Floats) -> Floats:
        return self.values + self.slopes @ (counts - 1.0)
