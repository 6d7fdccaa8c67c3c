"""Ellipsoids when the head or the noise is not what the fit assumes; MNE makes the true fields."""

import json
import warnings

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import butter, sosfiltfilt

import mne_deepsrc as ds

CENTRE = np.array([0, 0.01, 0.04])
MISFIT = "residual is not the stated noise"


def head(skull=0.006, csf=False):
    radii, sigmas = [0.9, 0.95, 1], [0.33, skull, 0.33]
    if csf:
        radii, sigmas = [0.87, *radii], [0.33, 1.79, skull, 0.33]
    return mne.make_sphere_model(CENTRE, 0.09, relative_radii=radii, sigmas=sigmas)


@pytest.fixture(scope="module")
def model():
    return head()


@pytest.fixture(scope="module")
def simulate(info, noise_cov):
    """Return a maker of averages with another dipole in each sample, and of their positions."""

    def make(true, snr, n=150, picks="eeg"):
        rng = np.random.default_rng(0)
        evoked = mne.EvokedArray(np.zeros((info["nchan"], n)), info).pick(picks)
        rays = rng.standard_normal((n, 3))
        rays[:, 2] = np.abs(rays[:, 2])
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        pos = CENTRE + rays * rng.uniform(0.03, 0.065, (n, 1))
        src = mne.setup_volume_source_space(pos=dict(rr=pos, nn=rays))
        gain = mne.make_forward_solution(evoked.info, None, src, true)["sol"]["data"]
        fields = (gain.reshape(-1, n, 3) * rng.standard_normal((n, 3))).sum(axis=2)
        root = np.linalg.cholesky(noise_cov.copy().pick_channels(evoked.ch_names).data)
        fields *= snr / np.linalg.norm(np.linalg.solve(root, fields), axis=0)
        evoked.data = fields + root @ rng.standard_normal(fields.shape)
        return evoked, pos

    return make


def fit(*args, **kwargs):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f"The (linear approximation|data do not need|{MISFIT})")
        return ds.fit_dipole_confidence(*args, **kwargs)[0]


@pytest.mark.slow
@pytest.mark.parametrize("picks", ["eeg", ["mag", "eeg"]])
def test_a_right_model_is_left_alone(simulate, noise_cov, model, picks):
    evoked, _ = simulate(model, 300, picks=picks)
    dip = fit(evoked, noise_cov, model)
    assert dip.adequate.all() and not dip.widened.any() and not dip.head_share.any()
    assert (dip.misfit_p_value < 0.05).mean() < 0.05
    assert_array_equal(dip.pos_cov, fit(evoked, noise_cov, model, widen=False).pos_cov)


@pytest.mark.slow
@pytest.mark.parametrize("true, snr", [(dict(skull=0.0025), 100), (dict(csf=True), 2000)])
def test_a_wrong_head_is_reported_and_covered(simulate, noise_cov, model, true, snr):
    evoked, pos = simulate(head(**true), snr)
    with pytest.warns(RuntimeWarning, match="head model or the covariance is wrong.*were widened"):
        dip, _ = ds.fit_dipole_confidence(evoked, noise_cov, model)
    with pytest.warns(RuntimeWarning, match="are too small"):
        plain, _ = ds.fit_dipole_confidence(evoked, noise_cov, model, widen=False)
    assert plain.contains(pos).mean() < 0.2 and dip.contains(pos).mean() >= 0.9
    assert np.median(dip.lengths[:, 0]) < 3 * np.median(np.linalg.norm(dip.pos - pos, axis=1))
    assert dip.widened.all() and not plain.widened.any() and not plain.adequate.any()
    assert_array_equal(dip.pos, plain.pos)
    assert_allclose(dip.noise_lengths, plain.lengths, rtol=1e-6)
    assert dip.head_share.min() > 0.5 and (dip.conf["qlong"] > plain.conf["qlong"]).all()
    patent = fit(evoked, noise_cov, model, region="patent", tmax=0.01)
    assert_allclose(patent.pos_cov, plain.pos_cov[: len(patent)], rtol=1e-6)


def test_a_diagonal_covariance_is_blamed_on_the_noise(simulate, noise_cov, model):
    evoked, pos = simulate(model, 200, 300)
    diagonal = noise_cov.copy().as_diag()
    dip = fit(evoked, diagonal, model)
    assert fit(evoked, diagonal, model, widen=False).contains(pos).mean() < 0.8
    assert 0.9 <= dip.contains(pos).mean() <= 0.99
    assert dip.widened.all() and np.median(dip.head_share) == 0


def test_stated_doubts_cover_what_the_residual_hides(simulate, noise_cov, model):
    evoked, pos = simulate(head(csf=True), 80)
    plain = fit(evoked, noise_cov, model, widen=False)
    stated = fit(evoked, noise_cov, model, widen=False, skull_factor=2)
    assert (plain.misfit_p_value < 0.01).mean() < 0.05
    assert plain.contains(pos).mean() < 0.5 and stated.contains(pos).mean() > 0.9
    outward = (pos - CENTRE) / np.linalg.norm(pos - CENTRE, axis=1, keepdims=True)
    assert np.median(np.abs((stated.axes[:, 0] * outward).sum(axis=1))) > 0.98
    template = fit(evoked, noise_cov, model, tmax=0, template=True)
    assert 0.018 < template.lengths.min() < template.lengths.max() < 0.03


def test_the_skull_does_not_matter_to_meg(simulate, noise_cov, model):
    evoked, _ = simulate(model, 100, 3, "mag")
    assert not fit(evoked, noise_cov, model, skull_factor=3).head_cov.any()


def test_one_bad_sample_widens_no_other(simulate, noise_cov, model):
    evoked, _ = simulate(model, 100, 40)
    evoked.data[5, 7] += 20 * evoked.data.std()
    assert_array_equal(np.flatnonzero(fit(evoked, noise_cov, model).widened), [7])


@pytest.mark.parametrize("fixed", [True, False])
def test_filtered_noise_is_no_misfit_and_a_wrong_skull_is(simulate, noise_cov, model, fixed):
    rng = np.random.default_rng(1)
    for true, adequate in ((model, True), (head(0.015), False)):
        evoked, pos = simulate(true, 1e6, 1)
        root = np.linalg.cholesky(noise_cov.copy().pick_channels(evoked.ch_names).data)
        noise = sosfiltfilt(butter(4, 0.1, output="sos"), rng.standard_normal((len(root), 2000)))
        noise = root @ noise[:, 1000:1060] / noise.std()
        window = mne.EvokedArray(3e-4 * evoked.data * np.hanning(64)[2:-2] + noise, evoked.info)
        dip = fit(window, noise_cov, model, fixed_position=fixed)
        assert_array_equal(dip.adequate, adequate)
        assert adequate or dip.contains(pos)[30]


@pytest.mark.parametrize("options", [dict(skull_factor=0.5), dict(template="yes"), dict(widen=2)])
def test_bad_doubts(simulate, noise_cov, model, options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        ds.fit_dipole_confidence(simulate(model, 50, 1)[0], noise_cov, model, **options)


def test_real_stimulated_contacts_lie_inside(real_data, bem):
    folder = real_data / "recordings" / "stimulation"
    dips, inside = [], []
    for name, known in json.loads((folder / "truth.json").read_text()).items():
        evoked = mne.read_evokeds(folder / f"{name}-ave.fif", 0)
        cov = mne.make_ad_hoc_cov(
            evoked.info, dict(eeg=1e-6 * known["noise_uV"] * evoked.nave**0.5)
        )
        with pytest.warns(RuntimeWarning, match=MISFIT):
            dips.append(ds.fit_dipole_confidence(evoked, cov, bem, "fsaverage")[0])
        inside.append(dips[-1].contains(1e-3 * np.array(known["head_mm"]))[0])
    assert sum(inside) >= 4 and np.median([dip.lengths[0, 0] for dip in dips]) < 0.035
