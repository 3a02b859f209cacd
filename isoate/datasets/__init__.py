"""Example data."""

from importlib import resources

import pandas as pd

__all__ = ["load_nhefs"]


def load_nhefs() -> pd.DataFrame:
    """Load the NHEFS extract on quitting smoking and weight gain.

    These are 1,566 cigarette smokers, seen at baseline (1971-75) and again in 1982.

    Returns
    -------
    DataFrame
        ==================  ===========================================================
        ``seqn``            The person's number
        ``wt82_71``         Weight change from baseline to 1982, in kg
        ``qsmk``            1 if the person quit smoking in between
        ``sex``             0 male, 1 female
        ``race``            0 white, 1 black or other
        ``age``             Years, at baseline
        ``education``       From 1 (eighth grade or less) to 5 (college or more)
        ``smokeintensity``  Cigarettes a day, at baseline
        ``smokeyrs``        Years of smoking
        ``exercise``        In recreation: 0 much, 1 moderate, 2 little or none
        ``active``          In a usual day: 0 very active, 1 moderately, 2 inactive
        ``wt71``            Weight at baseline, in kg
        ==================  ===========================================================

    Notes
    -----
    The NHANES I Epidemiologic Follow-up Study is US public-use data from the National Center
    for Health Statistics, for statistical use only. The extract is by Miguel Hernán and James
    Robins, for *Causal Inference: What If*; this copy comes from the ``causaldata`` package.

    Examples
    --------
    >>> load_nhefs().shape
    (1566, 12)
    """
    with resources.files(__name__).joinpath("nhefs.csv").open("rb") as file:
        return pd.read_csv(file)
