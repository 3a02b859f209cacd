import numpy as np
import pytest

from isoate import OverlapError
from isoate._data.sample import EstimationData
from isoate._estimators.aipw.cross_fitting import CrossFitter
from tests.small import sample_of, small_data


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_only_a_level_that_the_other_folds_lack_is_refused_whatever_its_units(unit):
    small, _ = small_data()
    folds, rows = np.arange(150) % 3, np.arange(150)
    is_rare = np.where(small.treated, (folds == 0) & (rows < 60), rows < 30)
    sample = sample_of(small, [small.covariates[0], unit * is_rare])
    fitter, data = CrossFitter(folds, "logit", sample.design, None, None), EstimationData.of(sample)
    fitter.refuse_unseen_levels(data, rows[~(is_rare & small.treated)])
    with pytest.raises(OverlapError, match="All treated rows with one level of 'x1' fell"):
        fitter.refuse_unseen_levels(data, rows)
