"""What real recordings hold beside a few small patches, with 64 electrodes on the template."""

import mne
import numpy as np
import pytest
from scipy.spatial import KDTree

import mne_deepsrc as ds
from mne_deepsrc.head._error import ANATOMY_KEY
from mne_deepsrc.inverse.hierarchical._operator import evidence_solver
from mne_deepsrc.inverse.hierarchical.candidates._singles import net_moments
from mne_deepsrc.inverse.hierarchical.result._table import active_span, name_place
from mne_deepsrc.solvers.evidence._candidates import Kind

SFREQ = 500.0
TIMES = np.arange(-50, 100) / SFREQ
THALAMUS = "Left-Thalamus-Proper"
HAND, TEMPORAL = (-0.04, -0.025, 0.052), (-0.055, -0.025, 0.008)


def wave(peak, moment, width=0.012):
    return moment * np.exp(-0.5 * ((TIMES - peak) / width) ** 2)


@pytest.fixture(scope="module")
def cap():
    info = ds.datasets.make_template_info(meg=None, eeg="biosemi64", sfreq=SFREQ)
    return info, ds.datasets.make_template_covariance(info)


@pytest.fixture(scope="module")
def fwd(cap, bem, subject, subjects_dir):
    options = dict(cortex_spacing=7, deep_spacing=4, division_strength=90e-9)
    src = ds.setup_hierarchical_source_space(subject, subjects_dir, **options)
    fwd = ds.make_division_forward(cap[0], "fsaverage", src, bem)
    fwd[ANATOMY_KEY] = "freesurfer"  # the sources are simulated in this very head
    return fwd


@pytest.fixture(scope="module")
def op(cap, fwd):
    return ds.make_hierarchical_operator(cap[0], fwd, cap[1])


@pytest.fixture(scope="module")
def record(cap, bem, subject, subjects_dir):
    """Simulate the named sources, off the grid and on a misplaced head."""
    sources = dict(
        hand=ds.CorticalSource(wave(0.1, 60e-9), pos=HAND, area=300),
        wide=ds.CorticalSource(wave(0.15, 300e-9), pos=(0.03, -0.07, 0.04), area=3000),
        left=ds.CorticalSource(wave(0.1, 60e-9), pos=TEMPORAL, area=400),
        right=ds.CorticalSource(wave(0.1, 60e-9), pos=np.multiply(TEMPORAL, (-1, 1, 1)), area=400),
        thalamus=ds.DeepSource(wave(0.05, 40e-9), structure=THALAMUS, volume=300, ori=(0, 1, 0)),
        brief=ds.DeepSource(
            wave(0.014, 60e-9, 0.0013), structure="Pons", volume=300, ori=(0, 0, 1)
        ),
        cerebellum=ds.DeepSource(
            wave(0.05, 40e-9),
            structure="Left-Cerebellum-Cortex",
            pos=(-0.025, -0.06, -0.025),
            volume=300,
            ori=(0, 1, 0),
        ),
    )
    options = dict(subject=subject, subjects_dir=subjects_dir, coreg_error=(2, 1.5), rng=0)
    truth = ds.simulate_sources(
        cap[0], "fsaverage", bem, list(sources.values()), tmin=TIMES[0], **options
    )[1]

    def record(*names, nave=2000, rng=0):
        chosen = truth.pick([list(sources).index(name) for name in names])
        return chosen.make_evoked(cap[1], nave=nave, rng=rng)

    return record


def with_crowd(evoked, fwd, count=40):
    """Add weak dipoles all over the cortex, each with a wave of its own."""
    rng = np.random.default_rng(1)
    n_cortex = sum(space["nuse"] for space in fwd["src"][:2])
    fields = fwd["sol"]["data"][:, rng.choice(3 * n_cortex, count)]
    waves = [wave(peak, 6e-9, 0.02) for peak in rng.uniform(0.04, 0.18, count)]
    evoked.data += fields @ waves
    return evoked


def test_a_crowded_cortex_is_in_the_estimate_and_hides_no_deep_source(record, op, fwd):
    evoked = with_crowd(record("hand", "thalamus"), fwd)
    fit = ds.fit_hierarchical_sp(evoked, op, tmin=0)
    assert fit.deep_structures == [THALAMUS] and fit.gof > 90 and fit.background > 0
    whole, focal = (fit.to_stc(pick_ori="vector", diffuse=d).data for d in (True, False))
    deep = fit.divisions.deep_points
    active = [np.delete(part, deep, axis=0).any(axis=(1, 2)).mean() for part in (focal, whole)]
    assert active[0] < 0.5 and active[1] == 1
    np.testing.assert_allclose(whole[deep], focal[deep], atol=1e-20)
    measured = evoked.copy().crop(0).data
    misfit = [
        np.std(measured - fwd["sol"]["data"] @ part.reshape(-1, len(fit.times)), axis=0).mean()
        for part in (whole, focal)
    ]
    assert misfit[0] < misfit[1]


@pytest.mark.parametrize("names", [("wide",), ("left", "right"), ("hand", "wide")])
def test_wide_and_mirrored_cortex_is_explained_without_a_deep_source(record, op, names):
    fit = ds.fit_hierarchical_sp(record(*names), op, tmin=0)
    assert not fit.deep_structures and fit.gof > 85
    if "left" in names:
        assert {"lh", "rh"} == set(fit.divisions.structure[fit.support])


def test_only_one_deep_region_readily_shares_a_time_course(op):
    candidates = evidence_solver(op).table.candidates

    def odds(*structures):
        rows = [np.flatnonzero(candidates.structure == name)[0] for name in structures]
        return np.exp(candidates.log_prior_of(tuple(rows)) - candidates.log_prior[rows].sum())

    assert odds(THALAMUS, "Right-Thalamus-Proper") == odds("Pons", "Midbrain") == 1
    assert odds("Left-Cerebellum-Cortex", "Medulla") == pytest.approx(1 / 20)


def test_the_cerebellum_is_named_as_itself(record, op):
    fit = ds.fit_hierarchical_sp(record("hand", "cerebellum"), op, tmin=0)
    assert fit.deep_structures == ["Left-Cerebellum-Cortex"]


@pytest.mark.parametrize("tmax", [0.02, 0.198])
def test_a_brief_source_is_found_and_timed_in_any_window(record, op, tmax):
    fit = ds.fit_hierarchical_sp(record("brief", "hand", "wide"), op, tmin=0.004, tmax=tmax)
    assert fit.times[[0, -1]] == pytest.approx([0.004, tmax])
    row = fit.to_data_frame().query("deep").squeeze()
    assert row["structure"] in ("Pons", "Midbrain", "Medulla")
    assert 0.01 <= row["onset_s"] <= 0.014 <= row["offset_s"] <= 0.018


def test_a_blink_is_named_and_kept_out_of_the_estimate(record, op, cap):
    """The blink falls off with the distance from the eyes, which is no model of the package's."""
    evoked = record("hand")
    electrodes = np.array([ch["loc"][:3] for ch in cap[0]["chs"]])
    distance = np.linalg.norm(electrodes[:, None] - [(x, 0.08, 0) for x in (-0.03, 0.03)], axis=2)
    evoked.data += np.outer((distance**-2).sum(axis=1) * 0.05**2, wave(0.03, 5e-6, 0.01))
    fit = ds.fit_hierarchical_sp(evoked, op, tmin=0)
    assert list(fit.artifacts) == ["eyes"] and "eyes" in fit.summary() and not fit.deep_structures
    power = (fit.to_stc().data ** 2).sum(axis=0)
    assert power[15] < 0.02 * power[50]  # 30 ms against 100 ms


def test_the_users_own_pattern_competes(record, cap, fwd):
    evoked, pattern = record("hand", "thalamus"), record("thalamus", nave=1e9).crop(0.05, 0.05)
    proj = mne.compute_proj_evoked(pattern.copy().set_eeg_reference(), n_eeg=1)
    for given in (pattern, proj):
        fit = ds.fit_hierarchical_sp(evoked, fwd, cap[1], artifacts=dict(stimulator=given))
        assert list(fit.artifacts) == ["stimulator"] and not fit.deep_structures


@pytest.mark.parametrize(
    "options, error, message",
    [
        (dict(artifacts=[1]), TypeError, "Give a dict"),
        (dict(artifacts=dict(blinks=np.ones(64))), TypeError, "blinks"),
        (dict(tmin=50, tmax=150), ValueError, "in seconds"),
        (dict(tmin=0.1, tmax=0.05), ValueError, "no sample"),
    ],
)
def test_bad_windows_and_artifacts_are_named(record, cap, fwd, options, error, message):
    with pytest.raises(error, match=message):
        ds.fit_hierarchical_sp(record("hand"), fwd, cap[1], **options)


@pytest.mark.filterwarnings("ignore:The baseline's variance")
@pytest.mark.parametrize("kind", ["diagonal", "ad hoc"])
def test_a_wrong_covariance_changes_no_verdict(record, cap, fwd, kind):
    cov = cap[1].copy().as_diag() if kind == "diagonal" else mne.make_ad_hoc_cov(cap[0])
    wrong = ds.make_hierarchical_operator(cap[0], fwd, cov)
    for names, expected in ((["hand", "thalamus"], [THALAMUS]), (["hand"], [])):
        evoked = record(*names, nave=10000)
        for data in (evoked, evoked.copy().crop(0)):
            assert ds.fit_hierarchical_sp(data, wrong, tmin=0).deep_structures == expected


def test_a_grand_average_is_fitted_whatever_its_nave(record, op):
    evoked = record("hand", "thalamus").crop(0)
    evoked.nave = 10
    assert ds.fit_hierarchical_sp(evoked, op).deep_structures == [THALAMUS]


def test_the_residual_covers_the_window(record, op):
    stc, residual = ds.apply_hierarchical_sp(
        record("hand"), op, tmin=0.05, tmax=0.15, return_residual=True
    )
    np.testing.assert_allclose(residual.times, stc.times)
    assert np.abs(residual.data).max() < 0.3 * np.abs(record("hand").data).max()


@pytest.mark.parametrize(
    "shares, name",
    [
        ({"Pons": 0.95, "Midbrain": 0.05}, "Pons"),
        ({"Pons": 0.5, "Midbrain": 0.45, "Left-Thalamus-Proper": 0.05}, "Brainstem"),
        ({"Left-Hippocampus": 0.6, "Left-Amygdala": 0.4}, "Left medial temporal lobe"),
        (
            {"Left-Cerebellum-Cortex": 0.2, "Right-Cerebellum-Cortex": 0.2, "Pons": 0.6},
            "Pons or nearby cerebellum",
        ),
    ],
)
def test_a_shared_probability_is_named_as_such(shares, name):
    assert name_place(shares) == name


def test_a_span_bridges_reversals_and_ends_at_a_pause():
    times = np.arange(300)
    burst = np.exp(-0.5 * ((times - 100) / 20) ** 2) * np.cos(2 * np.pi * (times - 100) / 25)
    later = 0.5 * np.exp(-0.5 * ((times - 250) / 5) ** 2)
    # The envelope is above a quarter within 33 samples of its peak.
    assert active_span(burst + later) == pytest.approx((100 - 30, 100 + 30), abs=3)


def test_the_edge_of_the_cerebellum_is_not_taken_for_the_brainstem(record, op, fwd):
    """Its points beside the fourth ventricle are nearer to the pons than to their own centre."""
    divisions = op.divisions
    cerebellum, pons = (
        np.concatenate([divisions.points(row) for row in divisions.select(name)])
        for name in ("Cerebellum-Cortex", "Pons")
    )
    gaps = KDTree(divisions.positions[pons]).query(divisions.positions[cerebellum])[0]
    named = []
    for seed, point in enumerate(cerebellum[np.argsort(gaps, kind="stable")[:24:4]]):
        evoked = record("hand", nave=20000, rng=seed)
        evoked.data += np.outer(fwd["sol"]["data"][:, 3 * point + seed % 3], wave(0.05, 60e-9))
        fit = ds.fit_hierarchical_sp(evoked, op, tmin=0)
        # The head's error is larger than the gap, so both are named.
        assert any("Cerebellum" in name for name in fit.credible_structures)
        assert "cerebellum" in fit.to_data_frame().query("deep")["label"].item().lower()
        named += fit.deep_structures
    assert sum("Cerebellum" in name for name in named) > len(named) / 2


@pytest.mark.real_data
def test_a_real_visual_response_is_not_put_into_the_cerebellum(real_data):
    """On a template, a cap that ends at the inion cannot tell how low the occipital cortex lies."""
    (path,) = (real_data / "recordings/erp_core_p3").glob("sub-017*ave.fif")
    for evoked in mne.read_evokeds(path, [0, 1]):
        fit = ds.localize(evoked, 0, 0.6)
        assert not fit.deep_structures and fit.gof > 50


def test_a_templates_normals_count_for_less_than_a_persons(cap, fwd, op):
    template = fwd.copy()
    del template[ANATOMY_KEY]
    evenness = []
    for own in (op, ds.make_hierarchical_operator(cap[0], template, cap[1])):
        solver = evidence_solver(own)
        patches = solver.table.candidates.kind == Kind.PATCH
        moments = net_moments(solver.table.factors, solver.modes)[np.flatnonzero(patches)]
        sizes = np.linalg.svd(moments, compute_uv=False)
        evenness.append(np.median(sizes[:, 2] / sizes[:, 0]))
    assert evenness[1] > 3 * evenness[0]
