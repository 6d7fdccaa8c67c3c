"""Sparse priors when the electrodes are not where the forward has them."""

import json

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_deepsrc as ds
from mne_deepsrc.forward._fields import FieldModel
from mne_deepsrc.head._placement import place_by_fit

CENTRE = np.array([0, 0.01, 0.045])
TRUE = np.array([-0.038, 0.012, 0.078])


@pytest.fixture(scope="module")
def head():
    return mne.make_sphere_model(CENTRE, 0.095)


@pytest.fixture(scope="module")
def cap(info):
    return mne.pick_info(info, mne.pick_types(info, eeg=True))


@pytest.fixture(scope="module")
def fwd(cap, head):
    src = mne.setup_volume_source_space(pos=12.0, sphere=(*CENTRE, 0.065), mindist=0)
    return mne.make_forward_solution(cap, None, src, head)


def record(cap, head, scatter, seed=0):
    """Return one dipole's strong field at electrodes that are off by ``scatter`` (m)."""
    rng = np.random.default_rng(seed)
    moved = cap.copy()
    for ch in moved["chs"]:
        radius = np.linalg.norm(ch["loc"][:3] - CENTRE)
        ray = ch["loc"][:3] - CENTRE + scatter * rng.standard_normal(3)
        ch["loc"][:3] = CENTRE + radius * ray / np.linalg.norm(ray)
    src = mne.setup_volume_source_space(pos=dict(rr=TRUE[None], nn=np.eye(3)[:1]))
    field = mne.make_forward_solution(moved, None, src, head)["sol"]["data"] @ [0, 80e-9, 40e-9]
    noise = 0.2e-6 * rng.standard_normal(len(field))
    return mne.EvokedArray((field + noise)[:, None], cap), mne.make_ad_hoc_cov(cap)


def stray_share(fit, fwd):
    """Return the share of the current that lies over 25 mm from the source."""
    current = fit.to_stc().data[:, 0]
    return current @ (np.linalg.norm(fwd["source_rr"] - TRUE, axis=1) > 0.025) / current.sum()


def test_a_right_head_is_fitted_as_exact(cap, head, fwd):
    evoked, cov = record(cap, head, 0)
    auto, exact = (
        ds.fit_sparse_priors(evoked, fwd, cov, head_error=error, rng=0) for error in ("auto", 0)
    )
    assert auto.head_error == 0 and auto.free_energy == exact.free_energy
    assert_array_equal(auto.to_stc().data, exact.to_stc().data)


@pytest.mark.slow
def test_misplaced_electrodes_are_not_taken_for_sources(cap, head, fwd, tmp_path):
    shares = []
    for seed in range(4):
        evoked, cov = record(cap, head, 0.006, seed)
        auto, exact = (
            ds.fit_sparse_priors(evoked, fwd, cov, head_error=error, rng=0) for error in ("auto", 0)
        )
        assert auto.head_error > 0.2 and auto.free_energy > exact.free_energy
        shares.append([stray_share(fit, fwd) for fit in (auto, exact)])
    with_error, without = np.mean(shares, axis=0)
    assert with_error < 0.05 and with_error < without
    auto.save(tmp_path / "fit.h5")
    assert ds.read_sparse_priors_fit(tmp_path / "fit.h5").head_error == auto.head_error
    assert "head error 35%" in repr(auto)


def test_free_energies_stay_comparable(cap, head, fwd):
    evoked, cov = record(cap, head, 0.006)
    right, wrong = (
        ds.make_sparse_priors(fwd, n_regions=0, components=[1.0 * (distance < 0.015)])
        for distance in np.linalg.norm(fwd["source_rr"] - [[TRUE], [TRUE + [0, 0.03, 0]]], axis=2)
    )
    fits = [ds.fit_sparse_priors(evoked, fwd, cov, priors=priors) for priors in (right, wrong)]
    assert ds.compare_models(fits).fixed_effects[0] > 0.95
    # The currents are those of the allowance, and the evidence does not depend on it.
    stated = ds.fit_sparse_priors(evoked, fwd, cov, priors=right, head_error=fits[0].head_error)
    assert_allclose(stated.to_stc().data, fits[0].to_stc().data)
    assert fits[0].head_error > 0.2 and fits[0].free_energy != stated.free_energy


def test_bad_head_error(cap, head, fwd):
    evoked, cov = record(cap, head, 0)
    for value in ("template", 30, -0.1):
        with pytest.raises(ValueError, match="head_error"):
            ds.fit_sparse_priors(evoked, fwd, cov, head_error=value)
    with pytest.raises(ValueError, match="seven EEG channels"):
        ds.apply_sparse_priors(evoked.pick(range(5)), fwd, cov, head_error=0.3, rng=0)


@pytest.fixture(scope="module")
def contact_gaps(real_data, subject, subjects_dir, bem):
    """The error of the strongest point, with the template fitted as localize fits it."""
    folder = real_data / "recordings" / "stimulation"
    gray = ds.setup_gray_matter_source_space(subject, pos=6.0, subjects_dir=subjects_dir)[0]
    gaps = []
    for name, known in json.loads((folder / "truth.json").read_text()).items():
        evoked = mne.read_evokeds(folder / f"{name}-ave.fif", 0)
        noise = 1e-6 * known["noise_uV"] * evoked.nave**0.5
        placement = place_by_fit(evoked.info, subjects_dir / subject, scalable=False)
        model = FieldModel(placement.info, placement.mri_head_t, bem)
        pos = mne.transforms.apply_trans(model.mri_head_t, gray["rr"][gray["vertno"]])
        pos = pos[model.inside(pos, 0.002)]
        fwd = ds.make_forward_from_array(evoked.info, None, pos, model.gain(pos))
        cov = mne.make_ad_hoc_cov(evoked.info, dict(eeg=noise))
        peak = pos[ds.apply_sparse_priors(evoked, fwd, cov, rng=0).data.argmax()]
        gaps.append(np.linalg.norm(1e3 * peak - known["head_mm"]))
    return gaps


def test_real_stimulated_contacts(contact_gaps):
    assert np.median(contact_gaps) < 20 and sorted(contact_gaps)[-2] < 30


@pytest.mark.xfail(strict=True, reason="Under a neck, the lowest contact is fitted 45 mm too low")
def test_every_real_stimulated_contact(contact_gaps):
    assert max(contact_gaps) < 30
