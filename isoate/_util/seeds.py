"""One integer seed for a run, and an independent stream for each of its parts."""

import secrets
from typing import Any

import numpy as np

from isoate._util.notes import shown
from isoate._util.options import is_whole
from isoate.exceptions import OptionError

# The first key of a stream, so that no two uses of one seed share random numbers.
DRAWS, FOLDS, SAMPLES = range(3)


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
