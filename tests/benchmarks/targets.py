"""Each generator yields rows of (work, baseline, our figure, the baseline's, target)."""

import os
import platform
import subprocess
import sys
from functools import partial
from importlib.metadata import version

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression
from scipy.special import expit
from statsmodels.discrete.discrete_model import Logit

from isoate import IsotonicMatching
from isoate.datasets import load_nhefs
from tests.benchmarks.measures import median_seconds, peak_bytes, processor, widened
from tests.benchmarks.peers import PEERS
from tests.support import NHEFS


def analytic(y, w, x):
    return IsotonicMatching(y, w, x).fit(n_boot=0).bse


def with_constant(x):
    return np.column_stack([np.ones(len(x)), x])


def one_covariate():
    y, w, x = widened(10**6, 1)
    times = median_seconds(
        15, partial(analytic, y, w, x), lambda: isotonic_regression(w[np.argsort(x[:, 0])])
    )
    yield "Analytic fit, k = 1, N = 1e6", "`argsort` and `isotonic_regression`", *times, 8


def against_logit():
    for k in (3, 10):
        y, w, x = widened(10**6, k)
        logit = partial(Logit(w, with_constant(x)).fit, disp=0)
        times = median_seconds(15, partial(analytic, y, w, x), logit)
        yield f"Analytic fit, k = {k}, N = 1e6", "`Logit.fit`, the model already built", *times, 1.0


def far_from_a_logit():
    """The design above is so near a logit that the solver's start is already a root."""
    y, _, x = widened(10**6, 3)
    x, rng = np.exp(1.5 * x), np.random.default_rng(1)
    w = (rng.random(len(y)) < 0.1 + 0.75 * expit(3 * (x @ [1, 0.5, 0.2] - 3))).astype(float)
    logit = partial(Logit(w, with_constant(x)).fit, disp=0)
    times = median_seconds(15, partial(analytic, y, w, x), logit)
    yield "The same, k = 3, skewed covariates, steep link", "the same", *times, None


def against_peers():
    y, w, x = widened(10**5, 3)
    columns = ["x1", "x2", "x3"]
    data = pd.DataFrame(x, columns=columns).assign(y=y, w=w.astype(int))

    def ours():
        return IsotonicMatching.from_formula("y ~ w | x1 + x2 + x3", data).fit(n_boot=0).bse

    own, *theirs = median_seconds(
        7, ours, *(partial(peer, data, columns) for peer in PEERS.values())
    )
    for name, seconds in zip(PEERS, theirs, strict=True):
        yield "From a formula, k = 3, N = 1e5", name, own, seconds, 0.5


def nhefs_bootstrap():
    model, rng = IsotonicMatching.from_formula(NHEFS, load_nhefs()), np.random.default_rng(0)
    w, x = model.treatment, with_constant(model.exog)

    def logits():
        for rows in rng.integers(len(w), size=(500, len(w))):
            Logit(w[rows], x[rows]).fit(disp=0)

    yield (
        "Default `fit()` on NHEFS",
        "500 `Logit` fits on resamples",
        *median_seconds(9, model.fit, logits),
        1.5,
    )


def two_workers():
    model = IsotonicMatching(*widened(10**5, 3))
    times = median_seconds(3, *(partial(model.fit, n_jobs=n, progress=False) for n in (2, 1)))
    yield "500 draws, k = 3, N = 1e5, `n_jobs=2`", "`n_jobs=1`", *times, 0.65


def ten_million():
    large, small = widened(10**7, 10), widened(10**6, 10)
    times = median_seconds(5, partial(analytic, *large), partial(analytic, *small))
    yield "Analytic fit, k = 10, N = 1e7", "the same at N = 1e6", *times, 15
    given = sum(array.nbytes for array in large)
    yield (
        "Peak extra memory, k = 10, N = 1e7",
        "the input",
        peak_bytes(partial(analytic, *large)),
        given,
        3,
    )


def memory_of_draws():
    model = IsotonicMatching(*widened(10**4, 3))
    model.fit(n_boot=2)
    peaks = [peak_bytes(partial(model.fit, n_boot=n, progress=False)) for n in (5000, 50)]
    yield "Peak extra memory, 5,000 draws, k = 3, N = 1e4", "50 draws", *peaks, 1.2


def start_up():
    commands = [[sys.executable, "-c", f"import {name}"] for name in ("isoate", "statsmodels.api")]
    times = median_seconds(
        9, *(partial(subprocess.run, command, check=True) for command in commands)
    )
    yield "`import isoate`", "`import statsmodels.api`", *times, 0.8


def report(large):
    benchmarks = [
        one_covariate,
        against_logit,
        far_from_a_logit,
        against_peers,
        nhefs_bootstrap,
        two_workers,
    ]
    benchmarks += [ten_million] * large + [memory_of_draws, start_up]
    lines = [
        "| Work | Baseline | Ours | Baseline's | Ratio | Target | Met |",
        "|:--|:--|--:|--:|--:|--:|:--|",
    ]
    for benchmark in benchmarks:
        for work, baseline, ours, theirs, target in benchmark():
            figures = (
                f"{v / 1e6:,.1f} MB" if "memory" in work else f"{v * 1e3:,.0f} ms"
                for v in (ours, theirs)
            )
            met = "" if not target else "yes" if ours / theirs <= target else "**no**"
            cells = [work, baseline, *figures, f"{ours / theirs:.2f}", str(target or "none"), met]
            lines.append(f"| {' | '.join(cells)} |")
            print(lines[-1], file=sys.stderr)
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "statsmodels")
    )
    machine = f"{platform.system()} with {os.cpu_count()} cores ({processor()})"
    return "\n".join(
        [*lines, "", f"Run on {machine}, Python {platform.python_version()}, {packages}.", ""]
    )
