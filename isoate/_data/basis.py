"""Find the independent design columns, and the map that whitens them."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from isoate._util.arrays import Floats, pieces

_EPSILON = np.finfo(float).eps
# A column is collinear if the others leave less than this share of its standard deviation.
_COLLINEAR = 1e-7
# Above this eigenvalue of the correlation matrix, cross products lose too little to matter.
_WELL_CONDITIONED = 1e-4


@dataclass(frozen=True)
class Basis:
    """``transform @ (x - center)`` has mean zero and unit covariance."""

    center: Floats
    spread: Floats
    transform: Floats

    def whiten(self, columns: Floats) -> Floats:
        """Return the whitened copy of some columns."""
        whitened = np.empty_like(columns)
        fragile = np.abs(self.transform * self.spread).max() > 1e4
        for piece in pieces(columns.shape[1]):
            centered = columns[:, piece] - self.center[:, None]
            if fragile:
                # BLAS rounds by position, which here could part identical rows.
                whitened[:, piece] = sum(map(np.outer, self.transform.T, centered))
            else:
                whitened[:, piece] = self.transform @ centered
        return whitened


def find_basis(columns: Floats) -> tuple[list[int], Basis]:
    """Keep each non-constant column that those before it do not explain."""
    n_rows = columns.shape[1]
    center = columns.mean(axis=1)
    covariance = np.zeros((len(columns), len(columns)))
    for piece in pieces(n_rows):
        centered = columns[:, piece] - center[:, None]
        covariance += (centered / n_rows) @ centered.T
    spread = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(spread, spread)
    if np.linalg.eigvalsh(correlation)[0] > _WELL_CONDITIONED:
        kept, upper = list(range(len(columns))), np.linalg.cholesky(correlation).T
    else:
        upper = np.empty((0, len(columns)))
        for piece in pieces(n_rows):
            scaled = (columns[:, piece].T - center) / (spread * np.sqrt(n_rows))
            upper = _triangle(np.vstack([upper, scaled]))
        rounding = 4 * _EPSILON * np.abs(center) / spread
        kept = _independent(upper, np.clip(rounding, _COLLINEAR, 0.5))
        upper = _triangle(upper[:, kept])
        upper = upper * np.sign(np.diag(upper))[:, None]
    transform = solve_triangular(upper, np.eye(len(kept))).T / spread[kept]
    return kept, Basis(center[kept], spread[kept], transform)


def _triangle(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _independent(vectors: Floats, tolerance: Floats) -> list[int]:
    kept: list[int] = []
    directions = np.empty(vectors.T.shape)
    for position, vector in enumerate(vectors.T):
        known = directions[: len(kept)]
        for _ in range(2):  # the second pass removes what rounding left of the first
            vector = vector - (known @ vector) @ known
        length = np.linalg.norm(vector)
        if length > tolerance[position]:
            directions[len(kept)] = vector / length
            kept.append(position)
    return kept
