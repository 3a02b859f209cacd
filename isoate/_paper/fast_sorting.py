"""Faster forms of steps in `cells`. Each states the plain expression that it equals."""

import numpy as np
import scipy

from isoate._util.arrays import Flags, Floats, Ints, chunks


def packed_order(index: Floats, tolerance: float, rises: Flags) -> Ints | None:
    """Return ``order = index.argsort()``, and set ``rises = diff(index[order]) > tolerance``.

    Each key holds the index, rounded to a quarter of the tolerance, above the row number. Sorting
    them is several times faster than ``argsort``. Return None if they do not fit in 63 bits.
    """
    if not tolerance:
        return None
    row_bits = len(index).bit_length()
    low = index.min()
    unit = tolerance / 4
    if (index.max() - low) / unit >= 2.0 ** (63 - row_bits):
        return None
    keys = np.empty(len(index), dtype=np.int64)
    for chunk in chunks(len(index)):
        rounded = ((index[chunk] - low) * (1 / unit)).astype(np.int64)
        keys[chunk] = rounded << row_bits | np.arange(chunk.start, chunk.start + len(rounded))
    keys.sort()
    for chunk in chunks(len(rises)):
        rounded = keys[chunk.start : chunk.stop + 1] >> row_bits
        np.greater(rounded[1:] - rounded[:-1], 4, out=rises[chunk])
    keys &= (1 << row_bits) - 1
    return keys


def count_in_cells(flags: Flags, starts_cell: Flags) -> Floats:
    """Return ``np.add.reduceat(flags, starts of cells)``; fast if most cells have one row."""
    counts = flags[starts_cell[:-1]].astype(float)
    later = np.flatnonzero(~starts_cell)
    np.add.at(counts, later - np.arange(1, len(later) + 1), flags[later].astype(float))
    return counts


def pooled_in_chunks(treated: Floats, weight: Floats) -> tuple[Ints, Floats, Floats]:
    """Pool adjacent violators within each chunk. Return each pool's start and its two totals.

    Points that a chunk's own fit pools are pooled in the whole fit too, so the isotonic regression
    of these few pools equals that of the points.
    """
    starts = []
    totals = []
    for chunk in chunks(len(weight)):
        shares = treated[chunk] / weight[chunk]
        borders = scipy.optimize.isotonic_regression(shares, weights=weight[chunk])["blocks"][:-1]
        starts.append(borders + chunk.start)
        totals.append([np.add.reduceat(each[chunk], borders) for each in (treated, weight)])
    pooled_treated, pooled_weight = np.hstack(totals)
    return np.concatenate(starts), pooled_treated, pooled_weight


def scattered(values: np.ndarray, sizes: Ints, order: Ints) -> np.ndarray:
    """Return ``values.repeat(sizes)[order.argsort()]``, for fewer than 2^16 values.

    Scattered writes miss the cache less often if they are 16-bit labels than if they are floats.
    """
    labels = np.empty(len(order), np.uint16)
    labels[order] = np.arange(len(values), dtype=np.uint16).repeat(sizes)
    return values[labels]
