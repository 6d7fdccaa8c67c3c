"""compare_models on plain numbers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mne_deepsrc as ds

#: Eleven subjects prefer the first model, and one outlier prefers the second by far.
OUTLIER = np.array([[0.0, -40]] * 11 + [[-1000, 0]])


def test_an_outlier_decides_fixed_but_not_random_effects():
    result = ds.compare_models(OUTLIER, names=["a", "b"])
    assert_allclose(result.fixed_effects, [0, 1], atol=1e-12)
    assert_allclose(result.expected, [12 / 14, 2 / 14])
    assert result.exceedance[0] == pytest.approx(stats.beta(12, 2).sf(0.5))
    assert result.omnibus_risk == pytest.approx(156 / (156 + 2**12))
    assert result.protected_exceedance[0] == pytest.approx(0.98, abs=1e-4)
    assert result.to_data_frame().log_bayes_factor.tolist() == [-560, 0]
    assert "'a' leads" in repr(result)


def test_equal_evidence_is_left_undecided():
    result = ds.compare_models(np.full((10, 3), -1e6))
    assert_allclose(result.protected_exceedance, 1 / 3)
    assert result.omnibus_risk > 0.5


def test_dict_table_and_one_subject():
    columns = dict(a=OUTLIER[:, 0], b=OUTLIER[:, 1])
    for given in (columns, pd.DataFrame(columns)):
        result = ds.compare_models(given)
        assert result.names == ["a", "b"]
        assert_allclose(result.log_evidence, OUTLIER)
    for given in ([np.log(3), 0], dict(a=np.log(3), b=0)):
        assert_allclose(ds.compare_models(given).fixed_effects, [0.75, 0.25])


@pytest.mark.parametrize(
    "given, options, message",
    [
        ([[1.0], [2.0]], {}, "at least two models"),
        ([[1, 2], [3]], {}, "a value for every subject"),
        (np.zeros((0, 2)), {}, "shape"),
        ([[1, np.nan]], {}, "nan for 'Model 2' in row 0"),
        ([1, 2], dict(names=["a"]), "2 different names"),
        ([1, 2], dict(prior=0), "prior must be"),
        (np.zeros(501), {}, "past the limit"),
    ],
)
def test_bad_input(given, options, message):
    with pytest.raises(ValueError, match=message):
        ds.compare_models(given, **options)


def test_files(format_v1, tmp_path):
    ds.compare_models(OUTLIER, names=["a", "b"]).save(tmp_path / "new.h5")
    for path in (tmp_path / "new.h5", format_v1 / "model-comparison.h5"):
        result = ds.read_model_comparison(path)
        assert result.names == ["a", "b"]
        assert_allclose(result.alpha, [12, 2])
