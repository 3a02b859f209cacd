import numpy as np
import pytest

from tests.support import quietly, small_frame


@pytest.fixture(autouse=True)
def hide_our_warnings():
    with quietly():
        yield


@pytest.fixture
def frame():
    data, rng = small_frame(600), np.random.default_rng(1)
    return data.assign(
        y2=data.y / 2 + rng.normal(size=600), sex=rng.integers(2, size=600), sick=data.y > 1.2
    )
