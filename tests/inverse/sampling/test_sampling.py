"""Random sampling as users call it. The true fields come from MNE, off the sampled grid."""

import pickle
import tracemalloc

import mne
import numpy as np
import pytest
from mne.transforms import apply_trans, translation
from numpy.testing import assert_allclose, assert_array_equal

import mne_deepsrc as ds
from mne_deepsrc._utils.mne_private import get_trans

# Head frame: near the left and right auditory cortex, and under the vertex.
TRUTH = np.array([[-0.051, 0.012, 0.053], [0.048, 0.017, 0.058], [0.011, 0.023, 0.081]])
MOMENTS = 20e-9 * np.array([[0, 0.6, 0.8], [0, 0.6, 0.8], [0, 1, 0]])
SMALL = dict(n_points=150, n_runs=3, rng=0)


def fields_of(info, bem, trans=None, pos=TRUTH, moments=MOMENTS):
    """Return (n_channels, n_sources), with zeros in channels that are not MEG or EEG."""
    to_mri = np.linalg.inv(get_trans(trans)[0]["trans"])
    src = mne.setup_volume_source_space(pos=dict(rr=apply_trans(to_mri, pos), nn=moments * 1e9))
    fwd = mne.make_forward_solution(info, trans, src, bem)
    gain = fwd["sol"]["data"].reshape(fwd["nchan"], -1, 3)
    fields = np.zeros((info["nchan"], len(pos)))
    fields[[info["ch_names"].index(n) for n in fwd.ch_names]] = (gain * moments).sum(axis=2)
    return fields


def errors(pos, truth=TRUTH):
    return np.linalg.norm(pos - truth, axis=-1)


def picked(info, picks):
    return mne.EvokedArray(np.zeros((info["nchan"], 1)), info).pick(picks).info


@pytest.fixture(scope="module")
def sphere():
    return mne.make_sphere_model((0.0, 0.01, 0.045), 0.09)


@pytest.fixture(scope="module")
def meg(info):
    return picked(info, "meg")


@pytest.fixture(scope="module")
def mags(info):
    return picked(info, "mag")


@pytest.fixture(scope="module")
def fields(mags, sphere):
    return fields_of(mags, sphere)


@pytest.fixture(scope="module")
def fwd(mags, sphere):
    src = mne.setup_volume_source_space(pos=9.0, sphere=sphere)
    return mne.make_forward_solution(mags, None, src, sphere)


@pytest.fixture(scope="module")
def op(mags, fwd, noise_cov):
    return ds.make_random_sampling(mags, fwd, noise_cov, n_points=400, rng=0)


@pytest.fixture(scope="module")
def template_op(meg, bem):
    return ds.make_random_sampling(meg, bem, None, trans="fsaverage", rng=0)


@pytest.fixture(scope="module")
def recording(fields):
    """Two independent sources and a little noise, 300 samples."""
    rng = np.random.default_rng(0)
    return fields[:, :2] @ rng.normal(size=(2, 300)) + 5e-15 * rng.normal(size=(102, 300))


@pytest.fixture(scope="module")
def in_template(meg, bem):
    """Places and fields of dipoles in the left and right putamen, and of 30 higher up."""
    rng = np.random.default_rng(0)
    putamina = apply_trans(get_trans("fsaverage")[0], [[-0.026, 0.002, 0], [0.026, 0.002, 0]])
    truth = np.vstack([putamina, rng.uniform([-0.04, -0.02, 0.05], [0.04, 0.05, 0.09], (30, 3))])
    moments = np.vstack([MOMENTS[:2], 1e-8 * rng.normal(size=(30, 3))])
    return truth, fields_of(meg, bem, "fsaverage", truth, moments)


def test_accuracy_and_size_in_a_bem(in_template, template_op):
    truth, data = in_template
    pos, spread = template_op.localize(data, return_spread=True)
    assert np.median(errors(pos, truth)) < 0.005
    assert 0.002 < np.median(spread) < 0.015
    assert template_op.runs.shape == (5, 500) and template_op.pos.shape == (2500, 3)
    assert template_op.nbytes == pytest.approx(len(pickle.dumps(template_op)), rel=0.05)
    assert template_op.nbytes < 50e6


@pytest.mark.slow
def test_estimate_from_a_bem_goes_into_the_mri(
    meg, in_template, template_op, subject, subjects_dir
):
    evoked = mne.EvokedArray(in_template[1][:, :1], meg)
    stc = ds.apply_random_sampling(evoked, template_op)
    src = template_op.make_source_space(subject, subjects_dir=subjects_dir)
    image = stc.as_volume(src, mri_resolution=False)
    voxel = np.unravel_index(image.get_fdata().argmax(), image.shape)[:3]
    mni = apply_trans(image.affine, voxel)
    truth = mne.head_to_mni(in_template[0][:1], subject, get_trans("fsaverage")[0], subjects_dir)
    assert errors(mni, truth) < 10


def test_power_in_structures(in_template, template_op, subject, subjects_dir):
    data = in_template[1][:, :2]
    names = ["left-putamen", "Right-Putamen", "Putamen", "Left-Thalamus"]
    where = dict(output="power", subject=subject, subjects_dir=subjects_dir)
    power = ds.RandomSamplingStream(template_op, structures=names, **where).process(data).data
    assert_array_equal(power.argmax(axis=0), [0, 1])
    assert power[0, 0] > 5 * power[1, 0] and power[1, 0] < power[2, 0] < power[0, 0]
    with pytest.raises(ValueError, match="Did you mean.*Putamen"):
        ds.RandomSamplingStream(template_op, structures=["Putamne"], **where)
    with pytest.warns(RuntimeWarning, match="No sampled point"):
        stream = ds.RandomSamplingStream(template_op, structures="Left-Insula", **where)
    assert np.isnan(stream.process(data).data).all()


def test_estimate_is_in_ampere_metres(mags, fwd, op, fields):
    evoked = mne.EvokedArray(fields, mags, tmin=0.1)
    stc = ds.apply_random_sampling(evoked, op)
    assert type(stc) is mne.VolSourceEstimate
    assert_allclose(stc.times, evoked.times)
    assert_array_equal(stc.vertices[0], fwd["src"][0]["vertno"])
    assert errors(fwd["source_rr"][stc.data.argmax(axis=0)]).max() < 0.012
    radial = TRUTH - [0.0, 0.01, 0.045]
    visible = np.cross(MOMENTS, radial / np.linalg.norm(radial, axis=1)[:, None])
    assert_allclose(stc.data.max(axis=0), np.linalg.norm(visible, axis=1), rtol=0.3)
    assert_allclose(
        ds.apply_random_sampling(evoked, op, pick_ori="vector").magnitude().data, stc.data
    )
    sparse = ds.apply_random_sampling(evoked, op, fill=None)
    assert_allclose(fwd["src"][0]["rr"][sparse.vertices[0]], op.pos)
    drawn = np.isin(stc.vertices[0], sparse.vertices[0])
    assert_array_equal(stc.data[drawn], sparse.data)
    filled = ds.apply_random_sampling(evoked, op, fill="nearest").data
    assert_array_equal(filled[drawn], sparse.data)
    assert filled.all() and not stc.data[~drawn].any()


def test_least_squares_explains_the_data_and_drifts_outward(mags, fwd, fields):
    op = ds.make_random_sampling(mags, fwd, None, method="lstsq", reg=1e-6, **SMALL)
    stc = ds.apply_random_sampling(mne.EvokedArray(fields, mags), op, pick_ori="vector")
    predicted = fwd["sol"]["data"] @ stc.data.reshape(-1, 3)
    assert np.linalg.norm(predicted - fields) < 0.01 * np.linalg.norm(fields)
    centre = np.array([0.0, 0.01, 0.045])
    assert np.all(errors(op.localize(fields), centre) > errors(TRUTH, centre) + 0.005)
    found = op.find_peaks(fields[:, :2].sum(axis=1), min_power=0.3).pos
    assert {-1, 1} <= set(np.sign(found[:, 0]))


def test_window_beamformer_unmixes_like_mne(mags, fwd, fields):
    rng = np.random.default_rng(1)
    waves = rng.normal(size=(2, 400))
    evoked = mne.EvokedArray(fields[:, :2] @ waves + 2e-14 * rng.normal(size=(102, 400)), mags)
    cov = mne.Covariance(evoked.data @ evoked.data.T / 400, mags["ch_names"], [], [], 400)
    op = ds.make_random_sampling(mags, fwd, None, n_points=fwd["nsource"], n_runs=1, rng=0)
    stc = ds.apply_random_sampling(evoked, op, window=(None, None), pick_ori="vector")
    fixed = ds.apply_random_sampling(evoked, op.update(data_cov=cov), pick_ori="vector")
    assert_allclose(fixed.data, stc.data, atol=1e-3 * stc.data.max())
    reg = 0.05 * np.linalg.norm(cov.data, 2) / np.trace(cov.data) * 102
    filters = mne.beamformer.make_lcmv(mags, fwd, cov, reg, pick_ori="max-power", reduce_rank=True)
    theirs = mne.beamformer.apply_lcmv(evoked, filters).data
    for truth, wave in zip(TRUTH, waves):
        point = errors(fwd["source_rr"], truth).argmin()
        assert abs(np.corrcoef(stc.data[point, 2], wave)[0, 1]) > 0.97
        assert abs(np.corrcoef(stc.data[point, 2], theirs[point])[0, 1]) > 0.995
    assert np.sqrt((stc.data**2).sum(axis=1).mean(axis=1)).max() == pytest.approx(2e-8, rel=0.3)


def test_peaks_of_one_frame_a_window_and_noise(mags, fwd, fields, recording):
    op = ds.make_random_sampling(mags, fwd, None, n_points=400, rng=0)
    for data in (fields[:, 0] + 0.6 * fields[:, 1], recording):
        peaks = op.find_peaks(data)
        assert len(peaks.pos) == 2 and np.all(peaks.spread < 0.02)
        assert errors(peaks.pos[np.argsort(peaks.pos[:, 0])], TRUTH[:2]).max() < 0.007
    peaks = op.find_peaks(fields[:, 0] + 0.6 * fields[:, 1])
    assert_allclose(np.linalg.norm(peaks.moment, axis=(1, 2)), [20e-9, 12e-9], rtol=0.3)
    assert len(op.find_peaks(fields[:, 0]).pos) == 1
    noise = 1e-14 * np.random.default_rng(0).normal(size=(102, 150))
    assert op.find_peaks(noise).moment.shape == (0, 3, 150)


def test_spread_grows_when_runs_disagree(op, fields):
    both = fields[:, 0] + fields[:, 1] * np.linspace(0.5, 2, 40)[:, None]
    spread = op.localize(both.T, return_spread=True)[1]
    assert spread.max() > 4 * op.localize(fields, return_spread=True)[1].max()


@pytest.mark.parametrize("picks", ["grad", "eeg", ["meg", "eeg"]])
def test_sensor_types_in_a_sphere(info, sphere, noise_cov, picks):
    info = picked(info, picks)
    op = ds.make_random_sampling(info, sphere, noise_cov, pos=8, n_points=400, rng=0)
    data = fields_of(info, sphere)
    assert errors(op.localize(data)).max() < 0.008
    eeg = mne.pick_types(info, eeg=True)
    referenced = data.copy()
    referenced[eeg] -= data[eeg[:1]]
    assert_allclose(op.localize(referenced), op.localize(data), atol=1e-6)


def test_biot_savart_and_a_bare_origin(mags, sphere, fields):
    plain = ds.make_random_sampling(mags, sphere, None, biot_savart=True, rng=0)
    assert 0 < np.median(errors(plain.redraw(rng=1).localize(fields))) < 0.015
    origin = mne.make_sphere_model(sphere["r0"], None)
    assert errors(ds.make_random_sampling(mags, origin, None, rng=0).localize(fields)).max() < 0.007


def test_cortical_forwards_of_every_orientation(mags, sphere, subject, subjects_dir):
    src = mne.setup_source_space(subject, "oct4", subjects_dir=subjects_dir, add_dist=False)
    free = mne.make_forward_solution(
        mags, "fsaverage", src, mne.make_sphere_model(sphere["r0"], None)
    )
    turned = mne.convert_forward_solution(free, surf_ori=True)
    fixed = mne.convert_forward_solution(free, surf_ori=True, force_fixed=True)
    evoked = mne.EvokedArray(-1e-8 * fixed["sol"]["data"][:, 300:301], mags)
    ops = [
        ds.make_random_sampling(mags, fwd, None, n_points=free["nsource"], n_runs=1)
        for fwd in (free, turned, fixed)
    ]
    maps = [ds.apply_random_sampling(evoked, op, pick_ori="vector").data for op in ops]
    assert_allclose(maps[0], maps[1], atol=1e-11)
    stc = ds.apply_random_sampling(evoked, ops[2], pick_ori="normal", fill=None)
    assert type(stc) is mne.SourceEstimate and np.abs(stc.data).argmax() == 300
    assert stc.data[300, 0] == pytest.approx(-1e-8, rel=1e-3)
    power = ds.RandomSamplingStream(ops[2], output="power", structures=["lh", "rh"])
    assert power.process(evoked.data).data.argmax() == 1


def test_channel_order_bads_and_extra_channels(mags, fwd, noise_cov, fields):
    clean = mne.EvokedArray(fields, mags)
    bad = mags["ch_names"][7]
    without = clean.copy().drop_channels([bad])
    reference = ds.make_random_sampling(without.info, fwd, noise_cov, **SMALL)
    expected = ds.apply_random_sampling(without, reference).data
    messy = clean.copy()
    messy.data[7] = np.nan
    extra = mne.EvokedArray(np.ones((2, 3)), mne.create_info(2, mags["sfreq"], ["stim", "eog"]))
    messy.add_channels([extra], force_update_info=True).reorder_channels(messy.ch_names[::-1])
    marked_cov = noise_cov.copy()
    marked_cov["bads"] = [bad]
    op = ds.make_random_sampling(messy.info, fwd, marked_cov, **SMALL)
    for data in (messy, messy.data, messy.get_data("meg"), messy.get_data(op.ch_names)):
        assert_allclose(op.localize(data), reference.localize(without), atol=1e-6)
    full = ds.make_random_sampling(mags, fwd, noise_cov, **SMALL)
    with pytest.raises(ValueError, match=f"NaN.*{bad}"):
        ds.apply_random_sampling(messy, full)
    messy.info["bads"] = [bad]
    before = pickle.dumps((messy, full))
    for evoked in (messy, without):
        assert_allclose(ds.apply_random_sampling(evoked, full).data, expected, atol=1e-12)
    assert pickle.dumps((messy, full)) == before
    restored = full.update(bads=[bad]).update(bads=[])
    assert_array_equal(restored.localize(fields), full.localize(fields))


def test_projectors_applied_after_the_operator_was_made(mags, op, fields):
    artifact = 1e-11 * np.random.default_rng(0).normal(size=(102, 1))
    projs = mne.compute_proj_evoked(mne.EvokedArray(artifact, mags), n_grad=0, n_mag=1, n_eeg=0)
    evoked = mne.EvokedArray(fields + artifact, mags).add_proj(projs).apply_proj()
    assert errors(op.localize(evoked)).max() < 0.007


@pytest.mark.slow
def test_new_head_position_and_redraw(mags, fwd, sphere, op, fields):
    moved = mags.copy()
    moved["dev_head_t"]["trans"][:] = translation(0.012, 0, 0) @ mags["dev_head_t"]["trans"]
    data = fields_of(moved, sphere)
    assert errors(op.localize(data)).mean() > 0.008
    updated = op.update(dev_head_t=moved["dev_head_t"], fwd=sphere)
    assert errors(updated.localize(data)).max() < 0.006
    assert_array_equal(updated.pos, op.pos)
    by_forward = op.update(fwd=mne.make_forward_solution(moved, None, fwd["src"], sphere))
    assert_allclose(by_forward.localize(data), updated.localize(data), atol=1e-5)
    with pytest.warns(RuntimeWarning, match="head position.*12 mm"):
        op.localize(mne.EvokedArray(data, moved))
    with pytest.raises(ValueError, match="made for a head position"):
        updated.redraw(fwd)
    with pytest.raises(ValueError, match="Pass fwd"):
        op.redraw()
    again = op.redraw(fwd, rng=1)
    assert not np.array_equal(again.pos, op.pos) and errors(again.localize(fields)).max() < 0.007
    assert_array_equal(op.redraw(fwd, rng=0).localize(fields), op.localize(fields))


@pytest.mark.parametrize("output", ["position", "map"])
@pytest.mark.parametrize("window", [None, 0.1])
def test_stream_ignores_chunk_boundaries_and_flags_frames(op, recording, output, window):
    data = recording.copy()
    data[3, 150], data[4, 151], data[:, 152] = np.nan, np.inf, 0.0
    options = dict(output=output, window=window, step=window and 0.07)
    whole = ds.RandomSamplingStream(op, **options).process(data)
    stream = ds.RandomSamplingStream(op, **options)
    parts = [stream.process(c) for c in np.split(data, [0, 1, 99, 100, 151, 152, 290], axis=1)]
    joined = np.concatenate([p.data for p in parts], axis=int(output == "map"))
    assert_allclose(joined, whole.data, atol=1e-3 * np.nanmax(whole.data))
    assert_allclose(np.concatenate([p.times for p in parts]), np.arange(300) / 1000)
    flagged = [*range(100 if window else 0), 150, 151, 152]
    assert_array_equal(np.flatnonzero(~whole.valid), flagged)
    assert_array_equal(np.isnan(joined).any(axis=int(output != "map")), ~whole.valid)


def test_stream_equals_the_offline_calls(mags, op, recording):
    frames = ds.RandomSamplingStream(op, ch_names=mags["ch_names"][::-1]).process(recording[::-1])
    pos, spread = op.localize(recording, return_spread=True)
    assert_allclose(frames.data, pos, atol=1e-6)
    assert_allclose(frames.spread, spread, atol=1e-6)
    stream = ds.RandomSamplingStream(op, output="map", window=0.1, step=0.1)
    stc = ds.apply_random_sampling(
        mne.EvokedArray(recording, mags), op, window=(0.1, 0.199), fill=None
    )
    assert_allclose(stream.process(recording).data[:, 200:], stc.data[:, 200:], atol=1e-11)
    stream.reset()
    assert not stream.process(recording[:, :50]).valid.any()


def test_stream_recovers_from_a_dead_channel(mags, op, recording):
    data = recording.copy()
    data[0] = np.nan
    stream = ds.RandomSamplingStream(op, window=0.1)
    assert not stream.process(data[:, :200]).valid.any()
    stream.operator = stream.operator.update(bads=mags["ch_names"][:1])
    frames = stream.process(data[:, 200:220])
    assert frames.valid.all()
    assert np.median(errors(frames.data[:, None], TRUTH[:2]).min(axis=1)) < 0.008


def test_stream_memory_is_constant(mags, fwd, recording):
    op = ds.make_random_sampling(mags, fwd, None, n_points=30, rng=0)
    stream = ds.RandomSamplingStream(op, window=0.3, step=0.3)
    held = []
    tracemalloc.start()
    for _ in range(20):
        stream.process(recording)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] - held[4] < 20_000  # 15 chunks hold 3.7 MB, and their positions 108 kB


def test_files(tmp_path, mags, sphere, fields, format_v1):
    op = ds.make_random_sampling(mags, sphere, None, pos=12, **SMALL)
    op.save(fname := tmp_path / "é op.h5")
    back = ds.read_random_sampling(fname)
    assert repr(back) == repr(op) and "3 runs of 150 points, 102 channels" in repr(op)
    assert_array_equal(back.redraw(rng=1).localize(fields), op.redraw(rng=1).localize(fields))
    assert_array_equal(back.localize(fields), op.localize(fields))
    with pytest.raises(FileExistsError):
        op.save(fname)
    old = ds.read_random_sampling(format_v1 / "random_sampling.h5")
    assert old.runs.shape == (2, 20) and old.method == "beamformer"
    data = fields_of(old.info, sphere, pos=old.pos[30:31], moments=MOMENTS[:1])
    assert_allclose(old.localize(data, threshold=0.99), old.pos[30:31], atol=1e-6)


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(method="lcmv"), "method must be one of"),
        (dict(n_points=0), "n_points must be at least 1"),
        (dict(n_points=10**6), "only .* source points"),
        (dict(n_runs=10**9), "at most 1000"),
        (dict(reg=0), "reg must be at least"),
        (dict(pos=0.005), "pos must be.*mm"),
        (dict(trans="fsaverage"), "its own trans"),
    ],
)
def test_bad_options(mags, fwd, options, message):
    with pytest.raises(ValueError, match=message):
        ds.make_random_sampling(mags, fwd, None, **options)


def test_bad_inputs(info, mags, fwd, bem, sphere, op, fields):
    evoked = mne.EvokedArray(fields, mags)
    lstsq = ds.make_random_sampling(mags, fwd, None, method="lstsq", **SMALL)
    few = op.update(bads=mags["ch_names"][8:])
    for call, message in [
        (lambda: ds.make_random_sampling(mags, bem, None), "Pass trans"),
        (lambda: ds.make_random_sampling(info, sphere, None, biot_savart=True), "no EEG"),
        (lambda: ds.make_random_sampling(picked(info, "eeg"), fwd, None), "in common"),
        (lambda: op.localize(fields.T), "shape"),
        (lambda: op.localize(0 * fields), "all zero"),
        (lambda: op.localize(fields, radius=30), "radius.* m"),
        (lambda: few.find_peaks(fields), "Lower n_peaks"),
        (lambda: op.update(bads=["MEG 011"]), "Did you mean"),
        (lambda: op.make_source_space("x"), "made from a forward"),
        (lambda: ds.apply_random_sampling(evoked, op, window=(100, 200)), "in seconds"),
        (lambda: ds.apply_random_sampling(evoked, lstsq, window=(0, 1)), "uses no window"),
        (lambda: ds.RandomSamplingStream(op, output="power"), "structures"),
        (lambda: ds.RandomSamplingStream(op, window=1e6), "limit"),
        (lambda: ds.RandomSamplingStream(op).process(fields.T), "Transpose"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="fwd must be a Forward"):
        ds.make_random_sampling(mags, fwd["src"], None)


def test_real_auditory_response(auditory):
    evoked, cov = auditory
    evoked = evoked.copy().pick("meg").crop(0.085, 0.1)
    sphere = mne.make_sphere_model((0, 0, 0.04), 0.09)
    peaks = ds.make_random_sampling(evoked.info, sphere, cov, rng=0).find_peaks(evoked)
    known = np.array([[-0.061, 0.004, 0.058], [0.056, 0.013, 0.063]])  # from mne.fit_dipole
    assert len(peaks.pos) == 2
    assert errors(peaks.pos[np.argsort(peaks.pos[:, 0])], known).max() < 0.012


@pytest.mark.parametrize("name", ["audvis_sss_raw.fif", "ctf_comp_raw.fif"])
def test_maxwell_filtered_and_compensated_data(real_data, name):
    raw = mne.io.read_raw_fif(real_data / "recordings" / name).pick(["meg", "ref_meg"]).load_data()
    sphere = mne.make_sphere_model((0, 0, 0.04), 0.09)
    if "ctf" in name:
        raw.apply_gradient_compensation(3)
        raw.info["bads"] = [raw.ch_names[-1]]
        cov = None
    else:
        cov = mne.compute_raw_covariance(raw, verbose="error")
    evoked = mne.EvokedArray(fields_of(raw.info, sphere), raw.info)
    op = ds.make_random_sampling(raw.info, sphere, cov, rng=0)
    assert errors(op.localize(evoked)).max() < 0.008
    if "ctf" in name:
        plain = ds.make_random_sampling(raw.info, sphere, cov, biot_savart=True, rng=0)
        assert np.median(errors(plain.localize(evoked))) < 0.015
        other = raw.apply_gradient_compensation(0).info
        with pytest.raises(ValueError, match="compensation grade"):
            op.localize(mne.EvokedArray(evoked.data, other))
    else:
        assert "rank 69" in repr(op)
