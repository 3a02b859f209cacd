"""Each study returns Markdown. All use seed 0."""

from dataclasses import replace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import isoate
from isoate import IsotonicMatching
from isoate.simulation import DESIGNS, monte_carlo
from tests.studies import designs
from tests.support import fit, quietly

ADJUSTED = IsotonicMatching, {"adjust": True}


def markdown(rows, corner):
    return isoate.as_table(
        pd.DataFrame.from_dict(rows, orient="index").rename_axis(corner)
    ).as_markdown()


def run(design, estimators=None, n=None, n_samples=1000):
    n = n or {"rare": 10_000, "clustered": 2000}.get(design.name, 1000)
    return monte_carlo(design, estimators, n=n, n_samples=n_samples, rng=0, n_jobs=None)


def on_samples(design, measure, n=1000, n_samples=1000):
    """Average any figures of a sample."""

    def one(number):
        with quietly():
            return measure(design.sample(n, rng=[0, number]), number)

    return np.mean(Parallel()(delayed(one)(number) for number in range(n_samples)), axis=0)


def coverage():
    rows = {}
    for name in ("univariate", "near_boundary", "multivariate", "off_index", "steep_link"):
        design = DESIGNS[name]
        rows[name] = {
            f"N = {n:,}": run(design, n=n, n_samples=10_000).summary_frame()["coverage"].item()
            for n in (100, 1000)
        }

        def pieces(data, number, design=design):
            results = fit(design.formula, data)
            variance = results.variance_components["variance"]
            without = (variance["(m+M)^2"] + variance["small-sample"]) / variance["total"]
            covers = np.abs(results.index_params - 3**-0.5) < 1.96 * results.index_bse
            return without, covers.mean() if len(covers) > 1 else np.nan

        columns = ("Variance without A, as a multiple", "Index coefficients' coverage")
        rows[name] |= dict(zip(columns, on_samples(design, pieces), strict=True))
    return markdown(rows, "Design")


def checks():
    rows = {}
    for design in (*DESIGNS.values(), designs.SQUARE_LEFT_OUT, designs.LOG_LEFT_OUT):
        found = run(design, {"paper": IsotonicMatching, "adjusted": ADJUSTED})
        figures, warnings = (
            found.summary_frame(),
            found.fits.query("estimator == 'paper'")["warnings"],
        )
        missed = ~found.fits.query("estimator == 'paper'")["covers"]
        rows[design.name] = {
            "Covers": figures.loc["paper", "coverage"],
            "Covers, adjusted": figures.loc["adjusted", "coverage"],
            "Balance warns": warnings.str.contains("Balance").mean(),
            "Specification warns": warnings.str.contains("Specification").mean(),
            "Misses with neither": (
                missed & ~warnings.str.contains("Balance|Specification")
            ).mean(),
        }
    return markdown(rows, "Design")


def extensions():
    rows, off_index, truths = {}, DESIGNS["off_index"], designs.off_index_truths()
    for estimand, truth in truths.items():

        def covers(data, number, estimand=estimand, truth=truth):
            limits = fit(off_index.formula, data, estimand=estimand).conf_int()
            return ((limits[0] < truth) & (truth < limits[1])).to_numpy()

        figures = on_samples(off_index, covers)
        rows[f"off_index, {estimand.upper()}"] = dict(
            zip(("Effect", "POM0", "POM1"), figures, strict=True)
        )
    cases = {
        "sampling weights": (designs.WEIGHTED, {}, None),
        "sampling weights, ignored": (replace(designs.WEIGHTED, weights=None), {}, None),
        "clusters": (designs.CLUSTERED, {}, None),
        "clusters, ignored": (replace(designs.CLUSTERED, groups=None), {}, None),
        "rare, smaller-arm": (DESIGNS["rare"], {"boundary": "smaller-arm"}, None),
        "gentle rare, smaller-arm": (designs.GENTLE_RARE, {"boundary": "smaller-arm"}, 10_000),
        "gentle rare, adjusted": (designs.GENTLE_RARE, {"adjust": True}, 10_000),
        "steep_link at N = 100, adjusted": (DESIGNS["steep_link"], {"adjust": True}, 100),
    }
    for name, (design, options, n) in cases.items():
        figures = run(design, {name: (IsotonicMatching, options)}, n).summary_frame()
        rows[name] = {"Effect": figures["coverage"].item()}
    return markdown(rows, "Case")


def bootstrap():
    rows, methods = {}, ("normal", "basic", "percentile")
    cases = {
        "multivariate": (DESIGNS["multivariate"], {}, 1000),
        "off_index": (DESIGNS["off_index"], {}, 1000),
        "clusters": (designs.CLUSTERED, {"groups": "group"}, 2000),
        "steep_link at N = 100, adjusted": (DESIGNS["steep_link"], {"adjust": True}, 100),
    }
    for name, (design, options, n) in cases.items():

        def covers(data, number, design=design, options=options):
            model = IsotonicMatching.from_formula(design.formula, data, **options)
            results = model.fit("bootstrap", 200, rng=number)
            limits = [results.conf_int(method=method).iloc[0] for method in methods]
            return [low < design.truth < high for low, high in limits]

        rows[name] = dict(zip(methods, on_samples(design, covers, n, 500), strict=True))
    return markdown(rows, "Case")


def estimators():
    field = {
        "Isotonic": IsotonicMatching,
        "Isotonic, adjusted": ADJUSTED,
        "1:1": isoate.NearestNeighborMatching,
        "Radius 0.02": (isoate.RadiusMatching, {"radius": 0.02}),
        "5 strata": isoate.Stratification,
        "IPW": isoate.IPW,
        "AIPW": isoate.AIPW,
    }
    rows, failed = {}, 0
    for name, design in DESIGNS.items():
        figures = run(design, field).summary_frame()
        failed += figures["failed"].sum()
        rows[name] = {
            estimator: f"{row.n_mse:.1f} ± {row.n_mse_se:.1f} ({row.coverage:.2f})"
            for estimator, row in figures.iterrows()
        }
    return markdown(rows, "Design") + f"\nFits refused, over the whole table: {failed}.\n"
