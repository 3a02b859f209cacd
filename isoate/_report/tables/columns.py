"""Read one result, ours or statsmodels', as a column of a comparison table."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from isoate.exceptions import OptionError


@dataclass(frozen=True)
class Column:
    """A model's numbers. ``errors`` holds each kind of standard error that is to be shown."""

    params: pd.Series
    errors: dict[str, pd.Series]
    pvalues: pd.Series
    limits: pd.DataFrame
    sizes: dict[str, int]
    warnings: tuple[str, ...] = ()
    treatment: str | None = None


def read_result(name: str, result: Any, se: str | None, alpha: float) -> Column:
    """Take what the table needs. P-values and intervals follow the first error shown."""
    if hasattr(result, "bse_analytic"):
        return _ours(result, se, alpha)
    if not all(hasattr(result, each) for each in ("params", "bse", "pvalues", "conf_int", "nobs")):
        raise OptionError(
            f"compare takes fitted results of isoate or statsmodels; {name!r} is a "
            f"{type(result).__name__}.{' Call fit() first.' * hasattr(result, 'fit')}"
        )
    labelled = isinstance(result.params, pd.Series)
    names = list(result.params.index if labelled else result.model.exog_names)
    params, errors, pvalues = (
        pd.Series(np.asarray(values), names)
        for values in (result.params, result.bse, result.pvalues)
    )
    limits = pd.DataFrame(np.asarray(result.conf_int(alpha)), names)
    return Column(params, {"own": errors}, pvalues, limits, {"N": int(result.nobs)})


def default_rows(column: Column, treatments: set[str]) -> list[str]:
    """Choose our effect, or a regression's treatment terms; failing those, all its terms."""
    if column.treatment is not None:
        return [column.params.index[0]]
    terms = []
    for name in column.params.index:
        bare = re.sub(r"\[[^\[\]]*\]$", "", str(name))
        if {bare, re.sub(r"^C\((.*?)(,.*)?\)$", r"\1", bare)} & treatments:
            terms.append(name)
    return terms or list(column.params.index)


def _ours(result: Any, se: str | None, alpha: float) -> Column:
    available = {"analytic": result.bse_analytic}
    if result.n_boot:
        available["bootstrap"] = result.bse_bootstrap
    kind = se or result.cov_type
    errors = {k: v for k, v in available.items() if kind in (k, "both")} or available
    params, first = result.params, next(iter(errors.values()))
    reach = -ndtri(alpha / 2) * first
    sizes = {"N": result.nobs, "Treated": result.n_treated, "Controls": result.n_control}
    sizes["Trimmed"] = result.n_trimmed or None
    sizes |= {"Clusters": result.n_clusters, "Blocks": getattr(result, "n_blocks", None)}
    return Column(
        params,
        errors,
        2 * ndtr(-(params / first).abs()),
        pd.concat([params - reach, params + reach], axis=1),
        {name: size for name, size in sizes.items() if size is not None},
        tuple(dict.fromkeys(type(warning).__name__ for warning in result.warnings)),
        result.model.treatment_name,
    )
