"""Errors and warnings.

Every message names the column or option, the rule, what was found and what to do.
"""

__all__ = [
    "BalanceWarning",
    "BootstrapWarning",
    "CensoringWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "ExportWarning",
    "FormulaError",
    "IsoateError",
    "IsoateWarning",
    "LimitError",
    "OptionError",
    "OverlapError",
    "OverlapWarning",
    "SmallSampleWarning",
    "SpecificationWarning",
    "StorageError",
    "UnknownOptionError",
    "WeakInstrumentWarning",
]


class IsoateError(ValueError):
    """Base of every error that isoate raises for bad input."""


class FormulaError(IsoateError):
    """The formula is malformed, or one of its terms cannot be evaluated."""


class DataError(IsoateError):
    """The data cannot be used as they are."""


class OptionError(IsoateError):
    """An option has a value that is not allowed, or that this estimator cannot honour."""


class UnknownOptionError(OptionError, TypeError):
    """A keyword does not exist. Also a ``TypeError``, as elsewhere in Python."""


class _NoBlocksError(OptionError, AttributeError):
    """An attribute of isotonic blocks was requested from a method that has no blocks.

    It is also an ``AttributeError``, so that ``hasattr`` returns False.
    """


class LimitError(IsoateError):
    """The request is past a stated limit on terms, design columns or draws."""


class OverlapError(IsoateError):
    """The arms overlap too little to be compared."""


class StorageError(IsoateError):
    """A file is not a saved result that this release can open."""


class IsoateWarning(UserWarning):
    """Base of every warning that isoate gives. Filter by subclass to silence one kind.

    Attributes
    ----------
    cause : str
        What was found.
    remedy : str
        What to do about it. The message is the cause, and then the remedy.
    """

    cause: str = ""
    remedy: str = ""


class DataWarning(IsoateWarning):
    """The data look miscoded, but can be used."""


class OverlapWarning(IsoateWarning):
    """Some rows have no counterpart in the other arm."""


class BalanceWarning(IsoateWarning):
    """The matched arms still differ in a way that can bias the estimate."""


class SpecificationWarning(IsoateWarning):
    """Treatment depends on a covariate in a way that the score misses."""


class CensoringWarning(IsoateWarning):
    """Loss to follow-up depends on the covariates, in a way that can bias the estimate."""


class ConvergenceWarning(IsoateWarning):
    """The solver stopped short of a solution, by more than is negligible beside sampling error."""


class BootstrapWarning(IsoateWarning):
    """Some bootstrap draws failed, or the draws disagree with the analytic standard error."""


class SmallSampleWarning(IsoateWarning):
    """There are too few rows, events or clusters for the usual interval to be reliable."""


class WeakInstrumentWarning(IsoateWarning):
    """The instrument's first stage is too weak for the usual interval to be reliable."""


class ExportWarning(IsoateWarning):
    """A table cannot be shown faithfully in the format that was asked for."""


class _BalanceAndSpecificationWarning(BalanceWarning, SpecificationWarning):
    """One warning for a problem that both checks find. A filter on either category catches it."""


# Python prints the class's name with the warning, so give it a public one.
_BalanceAndSpecificationWarning.__name__ = "BalanceWarning"
