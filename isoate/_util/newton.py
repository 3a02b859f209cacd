"""The damped Newton's method that minimises every smooth convex loss in the package."""

from collections.abc import Callable

import numpy as np

from isoate._util.arrays import Floats

NewtonStep = Callable[[], tuple[Floats, Floats]]
"""Gives minus the gradient, g, and the step H^-1 g. It is called only at accepted points."""

_MOST_STEPS = 100  # a logit with no maximum, the slowest case, takes about 35
_MOST_HALVINGS = 60  # by then a step is lost in rounding
_ROUNDING = 1e-10  # a smaller relative rise in the loss does not count


def minimise(
    evaluate: Callable[[Floats], tuple[float, NewtonStep]],
    at: Floats,
    absolute: float = 0.0,
    relative: float = 0.0,
    first: tuple[float, Floats] | None = None,
) -> tuple[Floats, bool]:
    """Return the minimum, and whether it was reached. A step that raises the loss is halved.

    One last step is taken once the Newton decrement g'H^-1 g is below ``absolute + relative *
    |loss|``. ``first`` is the loss and the step at the start, if they are known.
    """
    if first is None:
        loss, newton_step = evaluate(at)
        step = newton_step()[1]
    else:
        loss, step = first
    for _ in range(_MOST_STEPS):
        for _ in range(_MOST_HALVINGS):
            with np.errstate(all="ignore"):  # an overflow fails the comparison
                trial, newton_step = evaluate(at + step)
            if trial <= loss + _ROUNDING * (1 + abs(loss)):
                break
            step = step / 2
        else:
            break
        at = at + step
        loss = trial
        descent, step = newton_step()
        if descent @ step < absolute + relative * abs(loss):
            return at + step, True
    return at, False
