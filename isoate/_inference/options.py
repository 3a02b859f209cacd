"""The options of a fit: which standard error to report, and how to make the bootstrap draws."""

from dataclasses import dataclass, replace
from typing import Any

from isoate._util.findings import Finding
from isoate._util.options import check_choice, check_count, check_flag, resolve_seed
from isoate._util.parallel import check_parallel_options
from isoate._util.types import Default, Seed
from isoate.exceptions import LimitError, OptionError

MAX_DRAWS = 1_000_000


@dataclass(frozen=True)
class FitOptions:
    """The checked keywords of ``fit()``.

    A question that ``can_do_without_draws`` may drop them. The fit ``may_choose_errors`` if the
    user did not. The user has already been warned of the ``announced`` findings.
    """

    cov_type: str
    n_boot: int
    seed: int
    n_jobs: int | None
    progress: bool | None
    checks: bool
    can_do_without_draws: bool = False
    may_choose_errors: bool = False
    announced: tuple[Finding, ...] = ()

    @classmethod
    def of(
        cls,
        cov_type: str,
        n_boot: int,
        rng: Seed,
        n_jobs: int | None,
        progress: bool | None,
        checks: bool,
    ) -> "FitOptions":
        """Check them."""
        may_choose_errors = isinstance(cov_type, Default)
        cov_type = check_choice("cov_type", cov_type, ("analytic", "bootstrap"))
        n_boot = check_draws(n_boot)
        seed = resolve_seed(rng)
        check_parallel_options(n_jobs, progress)
        if cov_type == "bootstrap" and not n_boot:
            raise OptionError("cov_type='bootstrap' needs draws; found n_boot=0. Try n_boot=500.")
        checks = check_flag("checks", checks)
        return cls(
            cov_type, n_boot, seed, n_jobs, progress, checks, may_choose_errors=may_choose_errors
        )

    @classmethod
    def with_draws_if_any(cls, cov_type: str, n_boot: int, *others: Any) -> "FitOptions":
        """Check them, for a question whose default is the bootstrap but that can do without."""
        cov_type = check_choice("cov_type", cov_type, ("analytic", "bootstrap"))
        options = cls.of(cov_type if check_draws(n_boot) else "analytic", n_boot, *others)
        return replace(options, can_do_without_draws=True)


QUIET = FitOptions("analytic", 0, 0, n_jobs=1, progress=False, checks=False)
"""For a fit that is only a step of something else."""


def check_draws(n_boot: int) -> int:
    """Return a number of draws within the limit."""
    count = check_count("n_boot", n_boot, 0)
    if count == 1:
        raise OptionError("n_boot must be 0, or at least 2 to give a spread; found 1.")
    if count > MAX_DRAWS:
        raise LimitError(
            f"n_boot may be at most {MAX_DRAWS:,}; found {count:,}. A few thousand draws are "
            "enough for an interval."
        )
    return count
