"""Newton's method for the logit whose direction starts the search for an index."""

from collections.abc import Callable

from isoate._util.arrays import Floats

Solver = Callable[[Floats], Floats]
"""Multiplies a vector by the inverse of a Hessian."""

# A start need not be exact. Under separation the gain stays a large share of the loss,
# so that the steps go on until the arms are apart.
_RELATIVE_GAIN = 1e-4
_MAX_PASSES = 100


def minimise(
    evaluate: Callable[[Floats], tuple[float, Floats, Solver]],
    at: Floats,
    loss: float,
    step: Floats,
    n_rows: int,
) -> tuple[Floats, Solver]:
    """Go on from a point, its loss and a first step. A step that raises the loss is halved.

    ``evaluate`` gives the loss, minus its gradient, and a solver. The last solver is returned too.
    """
    for _ in range(_MAX_PASSES):
        trial_loss, descent, solve = evaluate(at + step)
        if trial_loss > loss + 1e-10 * n_rows:
            step = step / 2
            continue
        at, loss, step = at + step, trial_loss, solve(descent)
        if descent @ step < _RELATIVE_GAIN * loss:
            return at + step, solve
    return at, solve
