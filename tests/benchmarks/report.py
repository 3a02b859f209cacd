"""Run the benchmarks, and sum them up in a table."""

import os
import platform
import sys
from functools import partial
from importlib.metadata import version

import numpy as np

from tests.benchmarks import targets
from tests.benchmarks.measures import processor

SEEDS = 3


def row(runs):
    """Sum up one row's runs: the median of each figure, and the worst ratio."""
    work, baseline, _, _, target = runs[0]
    figures = np.array([run[2:4] for run in runs])
    ratios = figures[:, 0] / figures[:, 1]
    sizes = (
        f"{value / 1e6:,.0f} MB" if "memory" in work else f"{value:,.2f} s"
        for value in np.median(figures, axis=0)
    )
    median = np.median(ratios)
    worst = f"{ratios.max():.2f}" if len(runs) > 1 else ""
    met = "" if not target else "yes" if median <= target else "**no**"
    cells = [work, baseline, *sizes, f"{median:.2f}", worst, str(target or "none"), met]
    return f"| {' | '.join(cells)} |"


def report(catheterisation, acic):
    seeds_of = {
        targets.first_call: SEEDS,
        partial(targets.catheterisation, catheterisation): SEEDS if catheterisation else 0,
        partial(targets.competition, acic): SEEDS if acic else 0,
        targets.a_million_rows: SEEDS,
        targets.far_from_a_logit: SEEDS,
        targets.sparse_codes: 1,
        targets.against_peers: SEEDS,
        targets.many_groups: SEEDS,
        targets.many_questions: SEEDS,
        targets.two_workers: 1,
        targets.ten_million: 1,
        targets.memory_of_the_search: 1,
        targets.large_panel: 1,
        targets.start_up: SEEDS,
    }
    lines = [
        "| Work | Baseline | Ours | Baseline's | Ratio | Worst | Target | Met |",
        "|:--|:--|--:|--:|--:|--:|--:|:--|",
    ]
    for benchmark, count in seeds_of.items():
        for runs in zip(*(list(benchmark(seed)) for seed in range(count)), strict=True):
            lines.append(row(runs))
            print(lines[-1], file=sys.stderr)
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "statsmodels")
    )
    machine = f"{platform.system()} with {os.cpu_count()} cores ({processor()})"
    return "\n".join(
        [*lines, "", f"Run on {machine}, Python {platform.python_version()}, {packages}.", ""]
    )
