"""Inputs that get a quick message with the cause and the remedy."""

import shutil

import mne
import numpy as np
import pytest
from mne.transforms import translation

import mne_deepsrc as ds

with_forward = pytest.mark.parametrize("method", ["evidence", "sampling", "priors"])
COARSE = dict(levels=[1], cortex_spacing=30)


def with_data(case, data):
    evoked = case.evoked.copy()
    evoked.data = data
    return case.but(evoked=evoked)


def test_no_channel_in_common(case, method):
    evoked = case.evoked.copy().rename_channels(lambda name: f"x{name}")
    with pytest.raises(ValueError, match="no good MEG or EEG channel in common.*xMEG.*Check"):
        case.but(evoked=evoked).call(method)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_good_channel_that_is_not_finite(case, method, value):
    data = case.evoked.data.copy()
    data[80, 3] = value
    with pytest.raises(ValueError, match=f"NaN or infinity.*{case.evoked.ch_names[80]}.*bads"):
        with_data(case, data).call(method)
    cov = case.cov.copy()
    cov.data[80, 80] = value
    with pytest.raises(ValueError, match="noise_cov holds NaN.*bad"):
        case.but(cov=cov).call(method)


def test_data_that_are_all_zero(case, method):
    with pytest.raises(ValueError, match="all zero. Check"):
        with_data(case, 0 * case.evoked.data).call(method)


@with_forward
def test_another_compensation_grade(case, method):
    evoked = case.evoked.copy()
    for ch in evoked.info["chs"][:78]:
        ch["coil_type"] += 3 << 16
    with pytest.raises(ValueError, match=r"grade 3.*grade 0.*apply_gradient_compensation\(0\)"):
        case.but(evoked=evoked).call(method)


@with_forward
def test_another_head_position(case, method):
    evoked = case.evoked.copy()
    evoked.info["dev_head_t"]["trans"][0, 3] += 0.012
    with pytest.warns(RuntimeWarning, match="head position.*forward by up to 12 mm") as caught:
        case.but(evoked=evoked).call(method)
    assert len(caught) == 1


def test_an_operator_notices_another_head_position(case):
    evoked = case.evoked.copy()
    evoked.info["dev_head_t"]["trans"][0, 3] += 0.012
    op = ds.make_hierarchical_operator(case.evoked.info, case.fwd, case.cov)
    with pytest.warns(RuntimeWarning, match="head position.*operator by up to 12 mm"):
        ds.fit_hierarchical_sp(evoked, op)
    ds.fit_hierarchical_sp(evoked.pick("eeg"), case.fwd, case.cov)  # a cap moves with the head


@pytest.mark.parametrize(
    "method, options",
    [
        ("evidence", dict(sparsity=9)),
        ("pursuit", dict(sparsity=(2, 9))),
        ("dipole", dict(n_dipoles=2)),
        ("priors", dict(n_temporal_modes=2**40)),
    ],
)
def test_more_sources_than_the_rank_allows(case, method, options):
    few = case.but(evoked=case.evoked.copy().pick(np.arange(78, 108, 3)))
    with pytest.raises(ValueError, match="rank 9|n_temporal_modes must be .* at most 64"):
        few.call(method, **options)


def calls_with_a_conductor(case, src):
    info, source = case.evoked.info, ds.DeepSource(np.ones(2) * 1e-8, pos=(0.0, 0.0, 0.01))
    return [
        lambda: ds.make_division_forward(info, case.trans, src, case.bem),
        lambda: ds.fit_dipole_confidence(case.evoked, case.cov, case.bem, case.trans),
        lambda: ds.make_random_sampling(info, case.bem, case.cov, trans=case.trans),
        lambda: ds.simulate_sources(info, case.trans, case.bem, source),
    ]


@pytest.mark.parametrize("kind", ["meg", "eeg"])
@pytest.mark.parametrize("shift", [(0.08, 0, 0), (0, 0, 0.08), (0, 0, -0.12)], ids=str)
def test_a_trans_that_misses_the_sensors(case, coarse_src, kind, shift):
    trans = mne.Transform("mri", "head", translation(*shift) @ case.fwd["mri_head_t"]["trans"])
    wrong = case.but(trans=trans, evoked=case.evoked.copy().pick(kind))
    for call in calls_with_a_conductor(wrong, coarse_src):
        with pytest.raises(ValueError, match="not inside the helmet or cap.*Check that trans"):
            call()


@with_forward
def test_a_forward_that_misses_the_sensors(case, method):
    fwd = case.fwd.copy()
    fwd["source_rr"] = fwd["source_rr"] - [0, 0, 0.15]
    with pytest.raises(ValueError, match="not inside the helmet or cap.*Check that trans"):
        case.but(fwd=fwd).call(method)
    fwd["source_rr"] = 1000 * case.fwd["source_rr"]
    with pytest.raises(ValueError, match="must be in metres.*divide by 1000"):
        case.but(fwd=fwd).call(method)


@pytest.mark.parametrize("what", ["trans", "electrodes", "sphere"])
def test_millimetres(case, coarse_src, what):
    trans, evoked, bem = case.fwd["mri_head_t"].copy(), case.evoked.copy(), case.bem
    if what == "trans":
        trans["trans"][:3, 3] *= 1000
    elif what == "electrodes":
        for ch in evoked.info["chs"][78:]:
            ch["loc"][:3] *= 1000
    else:
        bem = mne.make_sphere_model((0, 0, 40), None)
        evoked.pick("meg")
    for call in calls_with_a_conductor(case.but(trans=trans, evoked=evoked, bem=bem), coarse_src):
        with pytest.raises(ValueError, match="must be in metres.*divide by 1000"):
            call()


@pytest.mark.parametrize("what", ["trans", "bem"])
def test_files_that_are_missing_truncated_or_of_another_kind(case, coarse_src, tmp_path, what):
    whole = tmp_path / ("a-trans.fif" if what == "trans" else "a-bem-sol.fif")
    cut, other, absent = (tmp_path / f"{name}{whole.name}" for name in "xyz")
    if what == "trans":
        mne.write_trans(whole, case.fwd["mri_head_t"])
    else:
        mne.write_bem_solution(whole, case.bem)
    cut.write_bytes(whole.read_bytes()[: whole.stat().st_size // 2])
    case.cov.save(tmp_path / "a-cov.fif")
    shutil.move(tmp_path / "a-cov.fif", other)
    for path in (cut, other, absent):
        error = FileNotFoundError if path == absent else ValueError
        for call in calls_with_a_conductor(case.but(**{what: path}), coarse_src):
            with pytest.raises(error, match=f"no file .*{path.name}|{path.name} is not a"):
                call()


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.04, 25])
def test_a_covariance_of_another_scale(case, method, factor):
    silent = case.but(moment=1e-9 * case.moment).record(case.evoked.info, case.cov, n_times=60)
    data = np.hstack([silent.evoked.data, case.evoked.data])
    evoked = mne.EvokedArray(data, case.evoked.info, tmin=-0.06, nave=factor * case.evoked.nave)
    with pytest.warns(RuntimeWarning) as caught:
        case.but(evoked=evoked).call(method)
    (message,) = [str(w.message) for w in caught if "baseline's variance" in str(w.message)]
    assert float(message.split()[4]) == pytest.approx(factor, rel=0.1)
    assert "evoked.nave" in message


@pytest.mark.parametrize("name", ["surf/rh.white", "mri/aseg.mgz"])
def test_missing_and_truncated_anatomy(subject, subjects_dir, tmp_path, name):
    unused = shutil.ignore_patterns("bem", ".*")
    path = shutil.copytree(subjects_dir / subject, tmp_path / subject, ignore=unused) / name
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match=f"{path.name} is truncated"):
        ds.setup_hierarchical_source_space(subject, tmp_path, **COARSE)
    path.unlink()
    with pytest.raises(FileNotFoundError, match=f"{path.name} is missing. Run recon-all"):
        ds.setup_hierarchical_source_space(subject, tmp_path, **COARSE)


def test_unknown_names(subject, subjects_dir, coarse_src):
    with pytest.raises(FileNotFoundError, match=f"Did you mean '{subject}'"):
        ds.setup_hierarchical_source_space(subject[:-1], subjects_dir)
    with pytest.raises(ValueError, match="Unknown structure 'Hipocampus'.*'Hippocampus'"):
        ds.setup_hierarchical_source_space(subject, subjects_dir, structures="Hipocampus")
    with pytest.raises(ValueError, match="Unknown structure 'Talamus'.*'Thalamus"):
        ds.get_divisions(coarse_src).select("Talamus")


def test_a_structure_without_voxels_is_left_out(subject, subjects_dir):
    with pytest.warns(RuntimeWarning, match="Left-Lesion has no voxels"):
        src = ds.setup_hierarchical_source_space(
            subject, subjects_dir, structures=["Left-Lesion", "Left-Amygdala"], **COARSE
        )
    assert ds.get_divisions(src).deep_structures == ["Left-Amygdala"]


def test_size_limits(case, subject, subjects_dir):
    with pytest.raises(ValueError, match="deep_spacing must be at least 1"):
        ds.setup_hierarchical_source_space(subject, subjects_dir, deep_spacing=0.1)
    with pytest.raises(ValueError, match="levels must be .* at most 4"):
        ds.setup_hierarchical_source_space(subject, subjects_dir, levels=[9])
    with pytest.raises(ValueError, match="pos must be|past the limit"):
        ds.setup_gray_matter_source_space(subject, pos=0.1, subjects_dir=subjects_dir)
    with pytest.raises(ValueError, match="pos must be at least 1"):
        ds.make_random_sampling(case.evoked.info, case.bem, None, trans=case.trans, pos=0.1)


def test_data_past_the_limit_are_refused_before_they_are_copied(case, method):
    evoked = case.evoked.copy()
    evoked._data = np.broadcast_to(1e-12, (108, 10**10))  # 9 TB, if it were ever copied
    with pytest.raises(ValueError, match="past the limit.*[Cc]rop"):
        case.but(evoked=evoked).call(method)
