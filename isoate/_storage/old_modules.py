"""Let ``pickle`` find the classes that saved files name, under the modules that then held them."""

import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

# Each held public classes, which are now found by their public names.
_OF_PUBLIC_CLASSES = [
    "arms", "comparison", "comparison._aipw", "comparison._ipw", "comparison._nearest",
    "comparison._pairs", "comparison._radius", "comparison._stratification", "e_values",
    "estimates", "first_stage", "flow", "heterogeneity", "instrument", "model", "modifiers",
    "panel", "permutation", "results", "sensitivity", "survival", "trends", "_estimation",
    "_estimation.first_stage",
]  # fmt: skip

# Format 1 pickled private classes too. `version1` reads their attributes.
_PRIVATE_CLASSES = {
    "_data.basis": ["Basis"],
    "_data.columns": ["Column"],
    "_data.encoder": ["Encoder"],
    "_data.notes": ["Note"],
    "_data.sample": ["Design", "Names", "Rows", "Sample"],
    "_data.source": ["Source"],
    "_estimation.estimator": ["Options"],
    "_estimation.first_stage": ["_Predictor"],
    "_estimation.rule": ["ScoreRule"],
    "comparison._stratification": ["_Plan"],
}


class _StandIn:
    """Takes a pickled object's attributes, or its constructor's arguments."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments


def register(public: Mapping[str, Any]) -> None:
    """Add the old modules to ``sys.modules``. Call it once all is imported."""
    for path in _OF_PUBLIC_CLASSES:
        vars(_module(path)).update(public)
    for path, names in _PRIVATE_CLASSES.items():
        for name in names:
            vars(_module(path)).setdefault(name, _StandIn)


def _module(path: str) -> ModuleType:
    return sys.modules.setdefault(f"isoate.{path}", ModuleType(f"isoate.{path}"))
