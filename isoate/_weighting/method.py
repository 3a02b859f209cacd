"""A method of weighting, with its options."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from isoate._data.inputs import DataOptions
from isoate._data.sample import Sample
from isoate._matching.options import ESTIMANDS
from isoate._util.options import check_choice
from isoate._weighting.weighting import Weighting
from isoate.exceptions import OptionError

Options = dict[str, Any]

DATA_OPTIONS = {
    name: getattr(DataOptions, name)
    for name in ("treated", "weights", "groups", "survey_strata", "single_unit", "missing")
}
"""The defaults of the options that every method honours, since they only say how to read data."""


@dataclass(frozen=True)
class Method:
    """All that `match` needs to know of a method. Calling it weights a sample.

    Attributes
    ----------
    weigh : callable
        Takes a sample, the checked options and whether to show progress.
    check : callable
        Takes the options, before any data are read, and returns them checked.
    options : dict
        The further options that the method honours: their defaults, or after `with_options` the
        user's. `match` refuses any other.
    results, model : type
        The class of the results of one effect, and any public class that fits the same.
    """

    weigh: Callable[[Sample, Options, bool | None], Weighting]
    check: Callable[[Options], Options]
    options: Options
    results: Any
    model: Any = None

    def __call__(self, sample: Sample, progress: bool | None) -> Weighting:
        """Weight a sample."""
        return self.weigh(sample, self.options, progress)

    def with_options(self, arguments: Mapping[str, Any]) -> tuple[DataOptions, "Method"]:
        """Pick our options from a call's arguments. Return those of the data, and the method."""
        defaults = DATA_OPTIONS | self.options
        given = {name: arguments.get(name, default) for name, default in defaults.items()}
        reading, options = split_options(given, self.check)
        return reading, replace(self, options=options)


def split_options(
    options: Options, check: Callable[[Options], Options]
) -> tuple[DataOptions, Options]:
    """Check some options, and part those that read the data from those that the method keeps.

    A ``check`` may add ``regressors``: the name and the value of an option that gives columns.
    """
    if str(options["estimand"]).lower() == "late":
        raise OptionError(
            "The LATE needs an instrument. Use isoate.LATE.from_formula('y ~ takeup | x1 + x2', "
            "data, instrument='z')."
        )
    options = check(
        options | {"estimand": check_choice("estimand", options["estimand"], ESTIMANDS)}
    )
    reading = {x.name: options.pop(x.name) for x in fields(DataOptions) if x.name in options}
    return DataOptions(**reading), options
