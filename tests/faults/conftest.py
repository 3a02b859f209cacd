import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from tests.support import quietly


@pytest.fixture(autouse=True)
def hide_our_warnings():
    with quietly():
        yield


@pytest.fixture
def data():
    rng, n = np.random.default_rng(0), 800
    x = rng.normal(size=n)
    t = (rng.random(n) < expit(0.6 * x)) * 1
    lived = rng.exponential(2.5 / np.exp(0.4 * x - 0.5 * t))
    columns = {"x": x, "z": rng.normal(size=n), "t": t, "y": t + x + rng.normal(size=n)}
    columns |= {"years": np.minimum(lived, 6), "dead": (lived <= 6) * 1}
    return pd.DataFrame(columns | {"g": rng.integers(4, size=n)})
