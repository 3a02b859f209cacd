"""The flow's figures, from given counts."""

import numpy as np
import pandas as pd

from isoate._designs import flow


def test_the_table_and_the_diagram_add_the_arms_of_the_averaged_counts(monkeypatch):
    steps = pd.MultiIndex.from_tuples([("given", ""), ("missing", "x"), ("matched", "")])
    counts = pd.DataFrame(np.array([[50, 30, 6], [7, 4, 6], [43, 26, 0]]), steps)
    found = flow.Flow([counts - [2, 0, 0], counts + np.array([2, 0, 0])], None)
    assert found.as_frame().astype(int).loc["Missing x"].tolist() == [4, 7, 6, 17]
    monkeypatch.setattr(flow, "plot_flow", lambda stages, ax: stages)
    assert found.plot() == [
        ([], ["Rows given: 86", "Treated 30; Control 50"]),
        (["Missing x: 17 (Treated 4; Control 7)"], ["Matched: 69", "Treated 26; Control 43"]),
    ]
