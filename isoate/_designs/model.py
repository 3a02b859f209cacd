"""The base class of `LATE` and `DifferenceInDifferences`."""

from typing import Any, TypeVar

from isoate._util.types import Frame

_Model = TypeVar("_Model", bound="DesignModel")


class DesignModel:
    """A subclass reads its data when it is built, and estimates in ``fit``."""

    formula: str

    def __init__(self, formula: str, data: Frame) -> None:
        self.formula = formula

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}>"

    @classmethod
    def from_formula(cls: type[_Model], formula: str, data: Frame, **options: Any) -> _Model:
        """Build the model; the same as calling the class.

        Parameters
        ----------
        formula : str
            ``outcome ~ treatment | covariates``. It is evaluated as Python, so never pass one from
            an untrusted source.
        data : DataFrame, Arrow table or dict of arrays
            It is never changed.
        **options
            The keyword options of the class.

        Returns
        -------
        model
            An instance of the class.

        Examples
        --------
        >>> import isoate
        >>> rows = {"offer": [0, 1] * 20, "took": [0, 1, 0, 0] * 10, "y": [1, 5, 2, 2] * 10}
        >>> isoate.LATE.from_formula("y ~ took | 1", rows, instrument="offer")
        <LATE: y ~ took | 1>
        """
        return cls(formula, data, **options)
