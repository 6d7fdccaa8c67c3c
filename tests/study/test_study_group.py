"""A study pools what its fits would."""

import pytest

import mne_deepsrc as ds

from ..equality import assert_same


@pytest.mark.slow
def test_a_study_has_the_evidence_of_its_fits_and_a_report(study, own_data_folder, tmp_path):
    fits = {subject: study.get_fit(subject, "deep") for subject in study.subjects}
    group = ds.pool_evidence(ds.read_study(study.folder), condition="deep")
    assert_same(group, ds.pool_evidence(fits))
    with pytest.raises(ValueError, match="Give condition="):
        ds.pool_evidence(study)
    study.write_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("figure-img img") == 3 and group.summary().splitlines()[0] in page
