from types import SimpleNamespace

import numpy as np
import pytest

from isoate._results.decomposition import explained_findings


@pytest.mark.parametrize(("corrected", "warns"), [(3.97, False), (3.99, True), (2.01, True)])
def test_explained_warns_if_the_correction_is_outside_its_interval(corrected, warns):
    parts = SimpleNamespace(values=np.array([7.0, 4, 3]), std_errors=lambda: [9, 0.5, 9])
    statistics = SimpleNamespace(effect=SimpleNamespace(corrected=corrected))
    found = explained_findings(parts, SimpleNamespace(statistics=statistics, notes=()))
    assert [f"is 4, but {7 - corrected:.2f} once" in x.printed for x in found] == [True] * warns
