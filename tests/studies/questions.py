"""Coverage and error rates of the further questions that one match answers. All use seed 0."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, softmax

import isoate
from isoate.simulation import Design
from tests.studies.tables import markdown, on_samples

N = 2000


def over(generate, measure, n_samples):
    return on_samples(Design("", generate, "", 0.0), measure, N, n_samples)


def covers(estimates, truth):
    limits = estimates.conf_int().loc[list(truth)]
    return [
        low <= value <= high
        for (low, high), value in zip(limits.to_numpy(), truth.values(), strict=True)
    ]


def varying_effect(n, rng):
    """The score is expit(1.5 x - 0.5 + 0.5 g), and the effect 1 + 0.3 x."""
    x, z, g = rng.normal(size=n), rng.normal(size=n), rng.integers(2, size=n)
    w = rng.random(n) < expit(1.5 * x - 0.5 + 0.5 * g)
    return {
        "y": 0.3 * x + 0.2 * z + 0.5 * g + w * (1 + 0.3 * x) + rng.normal(size=n),
        "w": w,
        "x": x,
        "z": z,
        "g": g,
    }


def tilted_truth(tilt):
    x = np.linspace(-7, 7, 200_001)
    mass = np.exp(-(x**2) / 2) * sum(tilt(expit(1.5 * x - 0.5 + 0.5 * g)) for g in (0, 1))
    return 1 + 0.3 * np.average(x, weights=mass)


def estimands():
    cases = {
        "ATO": ({"estimand": "ato"}, tilted_truth(lambda p: p * (1 - p))),
        "ATE, trim=0.1": ({"trim": 0.1}, tilted_truth(lambda p: np.abs(p - 0.5) <= 0.4)),
        "ATE, exact": ({"exact": "g"}, 1.0),
    }

    def measure(data, number, flexible):
        found = []
        for options, truth in cases.values():
            matched = isoate.match(
                "w ~ x + z + g", data, flexible=flexible, checks=False, **options
            )
            results = matched.effect("y", n_boot=0, checks=False)
            found += covers(results, {results.params.index[0]: truth})
        matched = isoate.match("w ~ x + z + g", data, flexible=flexible, checks=False)
        groups = matched.effects("y", by="g", n_boot=0, checks=False)
        return [
            *found,
            np.mean(covers(groups, dict.fromkeys(groups.params.index, 1.0))),
            groups.test_equal().pvalue < 0.05,
        ]

    names = [*cases, "A subgroup's ATE", "Size of test_equal"]
    columns = {
        name: over(varying_effect, lambda data, number, f=flexible: measure(data, number, f), count)
        for name, flexible, count in (("Uncorrected", False, 1000), ("Default", True, 300))
    }
    return pd.DataFrame(columns, names)


def gentle(n, rng):
    x, z = rng.uniform(-1, 1, (2, n))
    return x, z, rng.random(n) < expit(x + 0.5 * z)


def resampled():
    def generate(n, rng):
        x, z, w = gentle(n, rng)
        event_time = rng.exponential(np.exp(0.4 * w - 0.5 * x))
        censoring = rng.exponential(2.9, n)  # about 30%
        times = {"time": np.minimum(event_time, censoring), "event": event_time <= censoring}
        return {"y": 0.5 * x + 0.5 * w + rng.normal(size=n), "w": w, "x": x, "z": z, **times}

    x, time = np.linspace(-1, 1, 401)[:, None], np.linspace(0, 30, 6001)
    curves = np.array([np.exp(-time * np.exp(0.5 * x - 0.4 * w)).mean(axis=0) for w in (0, 1)])
    control, treated = 1 - curves[:, 200]
    gap = np.diff(curves[:, :401], axis=0)[0]
    # The marginal hazard ratio solves the Cox score equation, under this censoring.
    at_risk, falls = (
        (curves[:, 1:] + curves[:, :-1]) / 2,
        -np.diff(curves) * np.exp(-time[1:] / 2.9),
    )
    grid = np.linspace(0.5, 1, 2001)
    score = [
        (falls[1] - falls.sum(axis=0) * h * at_risk[1] / (at_risk[0] + h * at_risk[1])).sum()
        for h in grid
    ]
    truth = {
        "RD(1)": treated - control,
        "RR(1)": treated / control,
        "RMST": (gap[1:] + gap[:-1]).sum() / 400,
    }
    truth["HR"] = grid[np.abs(score).argmin()]
    levels = dict.fromkeys(("QTE(0.1)", "QTE(0.5)", "QTE(0.9)"), 0.5)

    def measure(data, number):
        matched, run = (
            isoate.match("w ~ x + z", data, flexible=False, checks=False),
            {"n_boot": 100, "rng": number, "checks": False},
        )
        return covers(matched.quantiles("y", [0.1, 0.5, 0.9], **run), levels) + covers(
            matched.survival("time", "event", 1, 2, **run), truth
        )

    return pd.DataFrame({"Uncorrected": over(generate, measure, 500)}, [*levels, *truth])


def analytic_designs():
    def imputed(n, rng):
        x, z = rng.normal(size=(2, n))
        w = rng.random(n) < expit(0.5 * x + 0.5 * z)
        y = 0.5 * x + 0.5 * z + 0.5 * w + rng.normal(size=n)
        return {
            "y": y,
            "w": w * 1.0,
            "x": np.where(rng.random(n) < expit(z - 1.3), np.nan, x),
            "z": z,
        }

    def pooled(data, number):
        rng, gaps = np.random.default_rng([1, number]), data["x"].isna().to_numpy()
        design = np.column_stack([np.ones(N), data[["y", "w", "z"]]])
        known, fits = design[~gaps], []
        slopes, squares = np.linalg.lstsq(known, data["x"][~gaps], rcond=None)[:2]
        for _ in range(10):  # draws from the posterior of a normal regression
            variance = squares[0] / rng.chisquare(len(known) - 4)
            drawn = rng.multivariate_normal(slopes, variance * np.linalg.inv(known.T @ known))
            filled = data.assign(
                x=data["x"].mask(gaps, rng.normal(design @ drawn, np.sqrt(variance)))
            )
            fits.append(
                isoate.match("w ~ x + z", filled, flexible=False, checks=False).effect(
                    "y", n_boot=0, checks=False
                )
            )
        return covers(isoate.pool(fits), {"ATE": 0.5})

    def survey(n, rng):
        unit = np.arange(n) % 30
        x, z, w = gentle(n, rng)
        shared = np.linspace(-1, 1, 15)[unit // 2] + 0.3 * rng.normal(size=30)[unit]
        y = 0.5 * x + shared + w * (0.5 + 0.3 * rng.normal(size=30)[unit]) + rng.normal(size=n)
        return {
            "y": y,
            "w": w,
            "x": x,
            "z": z,
            "v": rng.uniform(1, 3, n),
            "stratum": unit // 2,
            "unit": unit % 2,
        }

    def surveyed(data, number):
        matched = isoate.match(
            "w ~ x + z",
            data,
            weights="v",
            groups="unit",
            survey_strata="stratum",
            flexible=False,
            checks=False,
        )
        return covers(matched.effect("y", n_boot=0, checks=False), {"ATE": 0.5})

    def three_arms(n, rng):
        x = rng.uniform(-1, 1, (2, n))
        chances = softmax(np.array([[0, 0], [0.8, 0.3], [-0.4, 0.7]]) @ x, axis=0)
        arm = (rng.random(n) > chances.cumsum(axis=0)).sum(axis=0)
        return {
            "y": 0.5 * x[0] + 0.3 * x[1] + 0.5 * arm + rng.normal(size=n),
            "arm": arm,
            "x": x[0],
            "z": x[1],
        }

    def arms(data, number):
        found = isoate.multi_arm("y ~ arm | x + z", data, flexible=False, n_boot=0, checks=False)
        return covers(found, {"1 - 0": 0.5, "2 - 0": 1.0})

    def shares(n, rng):
        x, z, w = gentle(n, rng)
        return {"y": rng.random(n) < 0.2 + 0.1 * x + 0.1 * w, "w": w, "x": x, "z": z}

    def ratios(data, number):
        found = isoate.match("w ~ x + z", data, flexible=False, checks=False).effect(
            "y", n_boot=0, checks=False
        )
        return covers(found.ratios(), {"RR": 1.5, "OR": (0.3 / 0.7) / (0.2 / 0.8)})

    figures = [
        *over(shares, ratios, 1000),
        *over(imputed, pooled, 500),
        *over(survey, surveyed, 1000),
        *over(three_arms, arms, 1000),
    ]
    names = [
        "RR",
        "OR",
        "Pooled ATE, 25% imputed",
        "ATE, 15 strata of two units",
        "Three arms, 1 - 0",
        "Three arms, 2 - 0",
    ]
    return pd.DataFrame({"Uncorrected": figures}, names)


def questions():
    return markdown(
        pd.concat([estimands(), resampled(), analytic_designs()]).to_dict("index"), "Estimate"
    )


def many_outcomes():
    names = [f"y{number}" for number in range(10)]

    def generate(n, rng):
        x = rng.uniform(-1, 1, n)
        noise = np.sqrt(0.7) * rng.normal(size=n) + np.sqrt(0.3) * rng.normal(size=(10, n))
        return {
            "w": rng.random(n) < ndtr(0.6 * x),
            "x": x,
            **dict(zip(names, 0.3 * x + noise, strict=True)),
        }

    def measure(data, number):
        null = isoate.match("w ~ x", data, flexible=False).effects(
            names, n_boot=300, rng=number, checks=False
        )
        shifted = null.transform(lambda p: p + 0.12 * (np.arange(10) < 5))  # as a true effect would
        false, true = (
            np.array([each.adjusted_pvalues(method) < 0.05 for method in ("romano-wolf", "holm")])
            for each in (null, shifted)
        )
        limits = null.conf_int(simultaneous=True)
        holds = ((limits[0] < 0) & (limits[1] > 0)).all()
        return [*false.any(axis=1), holds, *true[:, :5].mean(axis=1)]

    error_rw, error_holm, joint, power_rw, power_holm = over(generate, measure, 1000)
    rows = {
        "Romano-Wolf": {"Any false rejection": error_rw, "Power": power_rw},
        "Holm": {"Any false rejection": error_holm, "Power": power_holm},
    }
    return (
        markdown(rows, "Method")
        + f"\nSimultaneous intervals hold all ten in {joint:.3f} of samples.\n"
    )
