"""What the models of a whole design share: they are built from a formula, and match on the way."""

from typing import Any, Generic, TypeVar

from isoate._inference.bootstrap import FitOptions
from isoate._util.options import suggests_keywords
from isoate._util.types import ANALYTIC, CovType, Frame, Seed

_Results = TypeVar("_Results")
_Model = TypeVar("_Model", bound="DesignModel[Any]")


class DesignModel(Generic[_Results]):
    """A subclass reads its data when it is built, and estimates in ``_fit``."""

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

        Raises
        ------
        FormulaError
            If the formula is malformed, or names no column.
        DataError
            If a column cannot be used as it is.

        Examples
        --------
        >>> import isoate
        >>> rows = {"offer": [0, 1] * 20, "took": [0, 1, 0, 0] * 10, "y": [1, 5, 2, 2] * 10}
        >>> isoate.LATE.from_formula("y ~ took | 1", rows, instrument="offer")
        <LATE: y ~ took | 1>
        """
        return cls(formula, data, **options)

    @suggests_keywords
    def fit(
        self,
        cov_type: CovType = ANALYTIC,
        n_boot: int = 500,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        *,
        checks: bool = True,
    ) -> _Results:
        """Estimate the effects, with analytic and bootstrap standard errors.

        Parameters
        ----------
        cov_type, n_boot, rng, n_jobs, progress, checks
            As in :meth:`IsotonicMatching.fit`.

        Returns
        -------
        results

        Raises
        ------
        OptionError
            If an option has a value that is not allowed.
        OverlapError
            If the arms overlap too little to be compared.

        Warns
        -----
        IsoateWarning
            Of poor overlap, suspect values or a small sample. The results keep each in
            ``warnings``.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> results.params.round(1).tolist()
        [1.9]
        """
        return self._fit(FitOptions.of(cov_type, n_boot, rng, n_jobs, progress, checks))

    def _fit(self, options: FitOptions) -> _Results:
        raise NotImplementedError
