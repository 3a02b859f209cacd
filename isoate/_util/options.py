"""Checks of the values and names of options, and the seed of a run."""

import functools
import inspect
import math
import secrets
from collections.abc import Callable, Collection, Iterable
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

from isoate._util.findings import listed, shown, suggestion
from isoate.exceptions import LimitError, OptionError, UnknownOptionError

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")

_MOST_POINTS = 400  # a year of days. Their estimates' covariance grows as the square of this.

# What other packages call our options.
_SYNONYMS = {
    "seed": ("rng",),
    "random_state": ("rng",),
    "reps": ("n_boot",),
    "id": ("unit",),
    "entity": ("unit",),
    "period": ("time",),
    "control_group": ("comparison",),
    "cluster": ("groups",),
    "clusters": ("groups",),
    "caliper": ("radius",),
    "radius": ("caliper",),
    "strata": ("n_strata", "survey_strata", "exact"),
}


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return the choice that a value names, in any letter case."""
    if isinstance(value, str) and value.lower() in choices:
        return value.lower()
    raise OptionError(
        f"{name} must be one of {listed(choices, most=20)}; found {shown(value)}."
        + suggestion(value, choices)
    )


def check_name(option: str, value: Any, names: Collection[str]) -> str:
    """Return one of some names from the data, whose letter case matters."""
    if str(value) not in names:
        raise OptionError(
            f"{option} must be one of {listed(names, most=20)}; found {shown(value)}."
            + suggestion(value, names)
        )
    return str(value)


def is_whole(value: Any) -> bool:
    """Tell whether a value is an integer and not a boolean."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_count(name: str, value: Any, lowest: int) -> int:
    """Return a whole number that is at least ``lowest``."""
    if not is_whole(value) or value < lowest:
        raise OptionError(
            f"{name} must be a whole number of at least {lowest}; found {shown(value)}."
        )
    return int(value)


def check_between(name: str, value: Any, low: float, high: float = math.inf) -> float:
    """Return a number strictly between two bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        rule = f"above {low:g}" + (f" and below {high:g}" if high < math.inf else "")
        raise OptionError(f"{name} must be a number {rule}; found {shown(value)}.")
    return float(value)


def check_numbers(name: str, value: Any, low: float, high: float = math.inf) -> np.ndarray:
    """Return one or more distinct numbers, each strictly between two bounds."""
    given = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    if len(given) > _MOST_POINTS:
        raise LimitError(
            f"{name} may have at most {_MOST_POINTS:,} values; found {len(given):,}. Use a coarser "
            "grid. A survival result has every time in its curves."
        )
    numbers = [check_between(name, each, low, high) for each in given]
    if not numbers or len({f"{each:.12g}" for each in numbers}) < len(numbers):
        raise OptionError(f"{name} must be one or more distinct numbers; found {shown(value)}.")
    return np.array(numbers)


def check_flag(name: str, value: Any) -> bool:
    """Return a boolean; anything else might be a misplaced argument."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False; found {shown(value)}.")
    return bool(value)


def check_keywords(owner: str, given: Iterable[str], known: Collection[str]) -> None:
    """Refuse a keyword that does not exist, and suggest the nearest."""
    for keyword in given:
        if keyword not in known:
            meant = [repr(name) for name in _SYNONYMS.get(keyword, ()) if name in known]
            guess = f" Did you mean {' or '.join(meant)}?" if meant else suggestion(keyword, known)
            raise UnknownOptionError(
                f"{owner} has no option {keyword!r}.{guess} "
                f"It takes {listed(known, most=30, quote=False)}."
            )


def suggests_keywords(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Make a function answer a misspelled keyword with the nearest one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]
    owner = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]

    @functools.wraps(function)
    def checked(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Returned:
        check_keywords(owner, kwargs, known)
        return function(*args, **kwargs)

    return checked


# The first key of a stream, so that no two uses of one seed share random numbers.
DRAWS, FOLDS, SAMPLES, NOISE, BIASES = range(5)


def resolve_seed(rng: Any) -> int:
    """Reduce any source of randomness to an integer that can be printed and reused."""
    if rng is None:
        return secrets.randbits(32)
    if is_whole(rng) and rng >= 0:
        return int(rng)
    if isinstance(rng, np.random.SeedSequence):
        return int(rng.generate_state(1)[0])
    if isinstance(rng, np.random.BitGenerator):
        rng = np.random.Generator(rng)
    if isinstance(rng, np.random.Generator | np.random.RandomState):
        return int.from_bytes(rng.bytes(4), "little")
    raise OptionError(
        "rng must be None, a whole number of at least 0, or a NumPy Generator or "
        f"SeedSequence; found {shown(rng)}."
    )


def stream(seed: int, *key: int) -> np.random.Generator:
    """Return the generator for one part of a run, the same wherever it is computed."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
