"""The paper's tables, simulated beside their published cells."""

from collections.abc import Iterable
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from isoate._inference.options import check_draws
from isoate._util.findings import listed
from isoate._util.options import check_choice, check_count, resolve_seed, suggests_keywords
from isoate._util.parallel import check_parallel_options, progress_bar
from isoate.exceptions import OptionError
from isoate.simulation._replication import PublishedCell
from isoate.simulation._store import simulate_once

_PAPER_SAMPLES = 5000
_PAPER_COVERAGE_SAMPLES = 2000


def published_tables() -> pd.DataFrame:
    """Return every cell of the 11 tables in Xu and Otsu's paper.

    Returns
    -------
    DataFrame
        One row a cell, with the columns ``table``, ``design``, ``estimator``, ``n``,
        ``statistic`` and ``published``, which is NaN where the paper gives no figure.

    Examples
    --------
    >>> import isoate
    >>> len(isoate.simulation.published_tables())
    270
    """
    with resources.files("isoate.simulation").joinpath("published.csv").open("rb") as file:
        return pd.read_csv(file).rename(columns={"value": "published"})


@suggests_keywords
def replicate(
    tables: str | Iterable[str] | None = None,
    *,
    sizes: Iterable[int] | None = None,
    n_samples: int | None = None,
    n_boot: int = 500,
    rng: Any = 0,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    folder: str | PathLike[str] | None = None,
) -> pd.DataFrame:
    """Simulate the paper's tables.

    Parameters
    ----------
    tables : str or list of str, optional
        Names from the ``table`` column of :func:`published_tables`. By default, all.
    sizes : list of int, optional
        Some of the paper's sample sizes. By default, all five.
    n_samples : int, optional
        Samples a cell. By default the paper's: 5,000, and 2,000 for coverage.
    n_boot : int
        Bootstrap draws a sample, in the coverage table.
    rng : int
        The seed. A cell's figures do not depend on which other cells are run.
    n_jobs : int
        Workers, as in joblib.
    progress : bool, optional
        Whether to show a bar. By default, only on a terminal or in a notebook.
    folder : path, optional
        Where each finished cell is kept. A second call with the same settings reads it.

    Returns
    -------
    DataFrame
        The published cells, with ``stated`` (the estimator as the paper states it),
        ``pinned`` (the pinned-ends variant, for isotonic cells), their Monte Carlo errors
        ``stated_se`` and ``pinned_se``, the number of ``failed`` samples, and ``z``: the gap
        from the published figure in standard errors of the difference between two runs,
        using ``pinned`` where there is one.

    Raises
    ------
    OptionError
        If a table or a sample size is not among the paper's.

    See Also
    --------
    published_tables : The published figures alone.
    monte_carlo : Simulate any design with any estimators.

    Examples
    --------
    >>> import isoate
    >>> cells = isoate.simulation.replicate("one_to_many_mse", sizes=[100], n_samples=2)
    """
    check_parallel_options(n_jobs, progress)
    frame = _chosen_cells(tables, sizes)
    seed = resolve_seed(rng)
    draws = check_draws(check_count("n_boot", n_boot, 2))
    count = None if n_samples is None else check_count("n_samples", n_samples, 2)
    plans = [_simulations_for(row, count, draws, seed) for row in frame.itertuples()]
    cells = list(dict.fromkeys(cell for plan in plans for cell in plan.values()))
    figures = {}
    with progress_bar(len(cells), "Cells", progress) as advance:
        for cell in cells:
            figures[cell] = simulate_once(cell, None if folder is None else Path(folder), n_jobs)
            advance(1)
    rows = [
        _compare_with_published(row, plan, figures)
        for row, plan in zip(frame.itertuples(), plans, strict=True)
    ]
    columns = ["stated", "stated_se", "pinned", "pinned_se", "failed", "z"]
    return frame.join(pd.DataFrame(rows, columns=columns, dtype=float))


def _chosen_cells(tables: str | Iterable[str] | None, sizes: Iterable[int] | None) -> pd.DataFrame:
    frame = published_tables()
    if tables is not None:
        known = list(frame["table"].unique())
        names = [tables] if isinstance(tables, str) else tables
        frame = frame[frame["table"].isin([check_choice("table", n, known) for n in names])]
    if sizes is not None:
        wanted = list(sizes)
        if not wanted or not set(wanted) <= set(frame["n"]):
            raise OptionError(
                f"sizes must be among {listed(frame['n'].unique())}; found {listed(wanted)}."
            )
        frame = frame[frame["n"].isin(wanted)]
    return frame.reset_index(drop=True)


def _simulations_for(
    row: Any, n_samples: int | None, n_boot: int, seed: int
) -> dict[str, PublishedCell]:
    """Return the simulations that one published figure needs, by variant of the estimator."""
    if np.isnan(row.published):
        return {}
    estimator = "isotonic N^(2/3)" if row.estimator == "isotonic" else row.estimator
    variants = ["stated", "pinned"] if estimator.startswith("isotonic") else ["stated"]
    count = n_samples or _paper_samples(row)
    draws = n_boot * (row.table == "coverage")
    return {
        variant: PublishedCell(
            row.design, estimator, variant == "pinned", int(row.n), count, draws, seed
        )
        for variant in variants
    }


def _paper_samples(row: Any) -> int:
    return _PAPER_COVERAGE_SAMPLES if row.table == "coverage" else _PAPER_SAMPLES


def _compare_with_published(
    row: Any,
    plan: dict[str, PublishedCell],
    figures: dict[PublishedCell, dict[str, tuple[float, float]]],
) -> dict[str, float]:
    """Return our figures, and z = (ours - published) / (sd * sqrt(1 / R_ours + 1 / R_paper)).

    R is a number of samples, and sd is the statistic's standard deviation in one sample.
    """
    found: dict[str, float] = {}
    for variant, cell in plan.items():  # pinned comes last, and so decides z
        value, error = figures[cell][row.statistic]
        # The paper reports no Monte Carlo errors, so assume that its run has the same sd as ours.
        sd = error * np.sqrt(cell.n_samples)
        if row.table == "coverage":
            sd = np.sqrt(row.published * (1 - row.published))
        se_of_difference = sd * np.sqrt(1 / cell.n_samples + 1 / _paper_samples(row))
        found |= {
            variant: value,
            f"{variant}_se": error,
            "z": (value - row.published) / se_of_difference,
        }
        found["failed"] = max(found.get("failed", 0), figures[cell]["failed"][0])
    return found
