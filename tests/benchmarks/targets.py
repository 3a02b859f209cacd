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

from isoate import IsotonicMatching, match
from isoate.datasets import load_nhefs
from tests.benchmarks import panels
from tests.benchmarks.measures import median_seconds, peak_bytes, processor, seconds_once, widened
from tests.benchmarks.peers import PEERS
from tests.support import NHEFS


def analytic(y, w, x, checks=False, flexible=False):
    return IsotonicMatching(y, w, x, flexible=flexible).fit(n_boot=0, checks=checks).bse


def with_constant(x):
    return np.column_stack([np.ones(len(x)), x])


def one_covariate():
    y, w, x = widened(10**6, 1)
    bare, checked, sorting = median_seconds(
        9,
        partial(analytic, y, w, x),
        partial(analytic, y, w, x, True),
        lambda: isotonic_regression(w[np.argsort(x[:, 0])]),
    )
    yield "No checks, k = 1, N = 1e6", "`argsort` and `isotonic_regression`", bare, sorting, 1.5
    yield "With the checks", "the same", checked, sorting, 8


def against_logit():
    for k, targets in ((3, (0.7, None)), (10, (0.6, 1.2, 3))):
        y, w, x = widened(10**6, k)
        works = [partial(analytic, y, w, x, *flags) for flags in ((), (True,), (True, True))]
        logit, *ours = median_seconds(
            7, partial(Logit(w, with_constant(x)).fit, disp=0), *works[: len(targets)]
        )
        names = f"No checks, k = {k}, N = 1e6", "With the checks", "`flexible=True`"
        for name, seconds, target in zip(names, ours, targets, strict=False):
            yield name, "`Logit.fit`, the model already built", seconds, logit, target


def far_from_a_logit():
    """The design above is so near a logit that the solver's start is already a root."""
    y, _, x = widened(10**6, 3)
    x, rng = np.exp(1.5 * x), np.random.default_rng(1)
    w = (rng.random(len(y)) < 0.1 + 0.75 * expit(3 * (x @ [1, 0.5, 0.2] - 3))).astype(float)
    logit = partial(Logit(w, with_constant(x)).fit, disp=0)
    times = median_seconds(7, partial(analytic, y, w, x), logit)
    yield "No checks, k = 3, skewed covariates, steep link", "the same", *times, None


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
        yield "From a formula, with the checks, k = 3, N = 1e5", name, own, seconds, 0.5


def nhefs_bootstrap():
    model, rng = IsotonicMatching.from_formula(NHEFS, load_nhefs()), np.random.default_rng(0)
    w, x = model.treatment, with_constant(model.exog)

    def logits():
        for rows in rng.integers(len(w), size=(500, len(w))):
            Logit(w[rows], x[rows]).fit(disp=0)

    flexible = IsotonicMatching.from_formula(NHEFS, load_nhefs(), flexible=True)
    default, searched, baseline = median_seconds(5, model.fit, flexible.fit, logits)
    yield "Default `fit()` on NHEFS", "500 `Logit` fits on resamples", default, baseline, 0.8
    yield "`flexible=True` on NHEFS, 500 draws", "the same", searched, baseline, 1.5


def many_questions():
    data, rng = load_nhefs(), np.random.default_rng(0)
    outcomes = {f"y{i}": data["wt82_71"] + rng.normal(0, 5, len(data)) for i in range(10)}
    matched = match(NHEFS.partition("~")[2].replace("|", "~"), data.assign(**outcomes))
    times = median_seconds(3, *(partial(matched.effects, list(outcomes)[:n]) for n in (10, 1)))
    yield "`effects` on ten outcomes, NHEFS, 500 draws", "one outcome", *times, 2

    y, w, x = widened(10**5, 3)
    data = pd.DataFrame(x, columns=list("abc")).assign(
        y=y, w=w, time=rng.exponential(size=len(y)), event=y > -0.3
    )
    times = median_seconds(
        3,
        lambda: match("w ~ a + b + c", data).survival("time", "event", 1, 2, n_boot=100),
        lambda: IsotonicMatching.from_formula("y ~ w | a + b + c", data).fit(n_boot=100),
    )
    yield "`survival`, N = 1e5, 100 draws", "`fit()` with as many", *times, 3

    def weighted(rows):
        matched = match("w ~ a + b + c", data.head(rows))
        return matched.survival("time", "event", [0.5, 1, 2], censoring=True, n_boot=0).bse

    plain = partial(analytic, y, w, x, checks=True)
    times = median_seconds(5, partial(weighted, len(y)), plain)
    yield "`survival` with `censoring=True`, three times, no draws", "`fit()`, no draws", *times, 10
    peaks = [peak_bytes(partial(weighted, rows)) for rows in (len(y), len(y) // 10)]
    yield "Peak extra memory of that", "a tenth of the rows", *peaks, 11


def memory_of_the_search():
    for n, k in ((10**6, 10), (10**4, 500)):
        work = partial(analytic, *widened(n, k), checks=True, flexible=True)
        yield (
            f"Peak extra memory, `flexible=True`, k = {k}, N = {n:,}",
            "2 GB",
            peak_bytes(work),
            2e9,
            1,
        )


def large_panel():
    data = panels.staggered(10**5)
    work = "A staggered panel: 100,000 units, ten periods, five cohorts, no draws"
    times = [seconds_once(partial(each, data)) for each in (panels.ours, panels.double_ml)]
    yield work, "DoubleML with LightGBM", *times, 1
    yield "Peak extra memory of that", "2 GB", peak_bytes(partial(panels.ours, data)), 2e9, 1


def two_workers():
    model = IsotonicMatching(*widened(10**5, 3))
    times = median_seconds(3, *(partial(model.fit, n_jobs=n, progress=False) for n in (2, 1)))
    yield "500 draws, k = 3, N = 1e5, `n_jobs=2`", "`n_jobs=1`", *times, 0.65


def ten_million():
    large, small = widened(10**7, 10), widened(10**6, 10)
    times = median_seconds(3, partial(analytic, *large), partial(analytic, *small))
    yield "No checks, k = 10, N = 1e7", "the same at N = 1e6", *times, 13
    given = sum(array.nbytes for array in large)
    yield (
        "Peak extra memory, k = 10, N = 1e7",
        "the input",
        peak_bytes(partial(analytic, *large)),
        given,
        2,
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
    yield "`import isoate`", "`import statsmodels.api`", *times, 0.6


def report(large):
    benchmarks = [
        one_covariate,
        against_logit,
        far_from_a_logit,
        against_peers,
        nhefs_bootstrap,
        many_questions,
        two_workers,
    ]
    benchmarks += [ten_million, memory_of_the_search, large_panel] * large + [
        memory_of_draws,
        start_up,
    ]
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
