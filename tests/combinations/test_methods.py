"""Every method of every result returns, or raises an IsoateError."""

import copy
import inspect
from contextlib import suppress

import numpy as np
import pytest
from matplotlib import pyplot

import isoate
from tests.combinations.options import with_needs
from tests.combinations.questions import EVERY_FIT, QUESTIONS, study, takes_draws
from tests.combinations.refusals import refusals_of

pytestmark = pytest.mark.usefixtures("without_warnings")

# Each of these changes the kind of result, or what it holds.
KINDS = "method='ipw'", "method='nearest'", "target", "imputed data", "by", "missing outcomes"
CASES = [(name,) for name in EVERY_FIT] + [
    (name, kind)
    for name in QUESTIONS
    for kind in KINDS
    if QUESTIONS[name].takes(kind) and not refusals_of(name, {kind})
]
_PUBLIC = (getattr(isoate, name) for name in isoate.__all__)
OURS = tuple(x for x in _PUBLIC if inspect.isclass(x) and not issubclass(x, Exception | str))


class Visitor:
    """Calls all that is public on an object, and on those that it returns.

    Plots and office files are slow, so only those of the first object are made.
    """

    def __init__(self, data, folder):
        self.failures = []
        self._data = data
        self._folder = folder

    def visit(self, found, route, depth):
        for name in (
            x for x in dir(type(found)) if x[0] != "_" and x not in ("load", "from_formula")
        ):
            member = getattr(type(found), name)
            is_slow = name.startswith("plot") or name in ("as_docx", "as_xlsx")
            if (is_slow and depth) or takes_draws(member):
                continue
            try:
                with suppress(isoate.IsoateError):
                    value = self._value(found, name)
                    if isinstance(value, OURS) and name != "remove_data":
                        self._visit_part(value, f"{route}.{name}", depth)
            except Exception as error:
                self.failures.append(f"{route}.{name}: {error!r}")
        pyplot.close("all")

    def _visit_part(self, value, route, depth):
        if isinstance(value, isoate.Table):
            value.as_latex(), value.as_html(), value.as_frame(), str(value)
        elif depth < 1:
            self.visit(value, route, depth + 1)

    def _value(self, found, name):
        if not inspect.isroutine(member := getattr(found, name)):
            return member
        if name == "remove_data":
            return copy.deepcopy(found).remove_data()
        parameters = inspect.signature(member).parameters.values()
        needed = (x for x in parameters if x.default is x.empty and x.kind < x.VAR_POSITIONAL)
        quick = {x.name: 19 for x in parameters if x.name == "n_draws"}
        return member(*(self._argument(found, each.name) for each in needed), **quick)

    def _argument(self, found, name):
        if name == "r_matrix":
            return np.eye(len(found.params))[:1]
        arguments = {"function": lambda x: x.iloc[0] + 1, "label": self._data.index[0]}
        return (arguments | dict.fromkeys(["fname", "path"], self._folder / "file"))[name]


def failures_of(results, data, folder):
    visitor = Visitor(data, folder)
    visitor.visit(results, "results", depth=0)
    assert str(results.summary()) and len(results.conf_int())  # no answer may refuse these
    results.save(folder / "saved")
    visitor.visit(isoate.load(folder / "saved"), "loaded", depth=1)
    visitor.visit(copy.deepcopy(results).remove_data(), "shared", depth=1)
    for table in (isoate.compare, isoate.outcome_table):
        with suppress(isoate.IsoateError):
            table([results]).as_latex()
    return visitor.failures


@pytest.mark.parametrize("case", CASES, ids=", ".join)
def test_the_methods_of_an_answer(case, tmp_path):
    name, *chosen = case
    question, data, covariates, options = study(
        name, with_needs(*chosen), 500, np.random.default_rng(0)
    )
    results = question.answer(data, covariates, **options)
    assert failures_of(results, data[0] if isinstance(data, list) else data, tmp_path) == []


@pytest.mark.parametrize("kind", [(), *((each,) for each in KINDS[:4])], ids=str)
def test_the_methods_of_a_match(kind, tmp_path):
    _, data, covariates, options = study(
        "effect()", with_needs(*kind), 500, np.random.default_rng(0)
    )
    visitor = Visitor(data[0] if isinstance(data, list) else data, tmp_path)
    visitor.visit(isoate.match(f"t ~ {covariates}", data, **options), "match", depth=0)
    assert visitor.failures == []
