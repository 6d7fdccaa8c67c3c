"""The solvers that are compared, and what each says about a deep source.

A solver maps an average and a setting to moments at every source point, (n_points, 3, n_times).
"""

from functools import cache

import mne
import numpy as np
from _harness import real_setup
from deep_common import forward, operator, sensor_info
from mne.inverse_sparse import gamma_map, mixed_norm
from mne.minimum_norm import apply_inverse, make_inverse_operator
from scipy.spatial import KDTree

import mne_deepsrc as ds

# MNE's solvers see this many principal components of the whitened gain.
N_VIRTUAL = 64
# The two sparse solvers see this many temporal components: the most sources, and one to spare.
N_COMPONENTS = 6
RADIUS = 0.01  # of a peak, as in score_estimate


@cache
def whitened(sensors):
    """Return the whitener, and the whitened gain as (rank, 3 n_points)."""
    info = sensor_info(sensors)
    whitener, names = mne.cov.compute_whitener(real_setup()[1], info, pca=True)
    assert names == info["ch_names"]
    rows = [forward()["sol"]["row_names"].index(name) for name in names]
    return whitener, whitener @ forward()["sol"]["data"][rows]


@cache
def bare_forward():
    """Return the forward without the meshes and MRI maps that MNE would copy in every call."""
    fwd = mne.Forward(forward())
    spaces = []
    for space in fwd["src"]:
        used, n = space["vertno"], space["nuse"]
        keep = {key: space[key] for key in ("type", "id", "coord_frame", "subject_his_id")}
        keep |= dict(rr=space["rr"][used], nn=space["nn"][used], np=n, nuse=n, patch_inds=None)
        spaces.append(keep | dict(vertno=np.arange(n), inuse=np.ones(n, int)))
    fwd["src"] = mne.SourceSpaces(spaces)
    return fwd


@cache
def _virtual_sensors(sensors):
    whitener, gain = whitened(sensors)
    unit = gain.reshape(len(gain), -1, 3)
    unit = (unit / np.linalg.norm(unit, axis=(0, 2), keepdims=True)).reshape(gain.shape)
    basis = np.linalg.eigh(unit @ unit.T)[1][:, -N_VIRTUAL:].T
    info = mne.pick_info(sensor_info("MEG"), mne.pick_types(sensor_info("MEG"), "mag")[:N_VIRTUAL])
    info = mne.Info(**dict(info, projs=[], dig=None))
    fwd = mne.pick_channels_forward(bare_forward(), info["ch_names"], ordered=True)
    fwd["sol"]["data"] = fwd["_orig_sol"] = basis @ gain
    cov = mne.Covariance(np.eye(N_VIRTUAL), info["ch_names"], [], [], nfree=10**6)
    return basis @ whitener, info, fwd, cov


def kept_energy(sensors):
    """Return the share of each point's whitened field energy that the virtual sensors keep."""
    gains = _virtual_sensors(sensors)[2]["sol"]["data"], whitened(sensors)[1]
    kept, whole = ((gain**2).reshape(len(gain), -1, 3).sum(axis=(0, 2)) for gain in gains)
    return kept / whole


def _condense(evoked, sensors):
    """Return the average, the forward and the covariance at the virtual sensors."""
    mixer, info, fwd, cov = _virtual_sensors(sensors)
    info = mne.Info(**dict(info, sfreq=evoked.info["sfreq"], lowpass=evoked.info["lowpass"]))
    return mne.EvokedArray(mixer @ evoked.data, info, nave=evoked.nave), fwd, cov


@cache
def _tree():
    return KDTree(forward()["source_rr"])


def _from_dipoles(dipoles, n_times):
    moments = np.zeros((forward()["nsource"], 3, n_times))
    for dipole in dipoles:
        moments[_tree().query(dipole.pos[0])[1]] += dipole.ori.T * dipole.amplitude
    return moments


def hierarchical(evoked, sensors, method):
    return ds.apply_hierarchical_sp(
        evoked, operator(sensors), method=method, pick_ori="vector"
    ).data


@cache
def _eloreta_kernel(sensors, snr, loose):
    _, info, fwd, cov = _virtual_sensors(sensors)
    inverse = make_inverse_operator(info, fwd, cov, loose=dict(surface=loose, volume=1.0))
    identity = mne.EvokedArray(np.eye(N_VIRTUAL), info)
    return apply_inverse(identity, inverse, snr**-2, "eLORETA", "vector").data


def eloreta(evoked, sensors, snr, loose):
    data = _virtual_sensors(sensors)[0] @ evoked.data
    return np.tensordot(_eloreta_kernel(sensors, snr, loose), data, 1)


def lcmv(evoked, sensors, reg):
    """Scan with the average's covariance; a large reg stands for that of single trials."""
    evoked, fwd, cov = _condense(evoked, sensors)
    data = evoked.data @ evoked.data.T / len(evoked.times)
    data += reg * cov.data / evoked.nave
    data_cov = mne.Covariance(data, evoked.ch_names, [], [], nfree=10**6)
    filters = mne.beamformer.make_lcmv(evoked.info, fwd, data_cov, 0, cov, pick_ori="max-power")
    return mne.beamformer.apply_lcmv(evoked, filters).data[:, None] * np.eye(3)[0, :, None]


def irmxne(evoked, sensors, alpha, loose):
    options = dict(
        loose=dict(surface=loose, volume=1.0), depth=1.0, n_mxne_iter=5, time_pca=N_COMPONENTS
    )
    options |= dict(maxit=200, tol=1e-3, debias=False, return_as_dipoles=True)
    dipoles = mixed_norm(*_condense(evoked, sensors), alpha, **options)
    return _from_dipoles(dipoles, len(evoked.times))


def gamma(evoked, sensors, alpha, loose):
    """Run gamma_map, which ignores nave: alpha is in units of the average's noise variance."""
    courses = np.linalg.svd(_virtual_sensors(sensors)[0] @ evoked.data)[2][:N_COMPONENTS]
    evoked, fwd, cov = _condense(evoked, sensors)
    components = mne.EvokedArray(evoked.data @ courses.T, evoked.info)
    options = dict(loose=dict(surface=loose, volume=1.0), depth=1.0, maxit=300, tol=1e-3)
    alpha /= evoked.nave
    dipoles = gamma_map(components, fwd, cov, alpha, **options, return_as_dipoles=True)
    return _from_dipoles(dipoles, N_COMPONENTS) @ courses


@cache
def _grams(sensors):
    gain = whitened(sensors)[1]
    fields = np.ascontiguousarray(gain.T).reshape(-1, 3, len(gain))
    return fields, fields @ fields.transpose(0, 2, 1)


def mne_trap_music(evoked, sensors, n_dipoles):
    dipoles = mne.beamformer.trap_music(evoked, forward(), real_setup()[1], n_dipoles)
    return _from_dipoles(dipoles, len(evoked.times))


def trap_music(evoked, sensors, n_dipoles):
    """Take the steps of mne.beamformer.trap_music on all points at once, with every sensor."""
    whitener, gain = whitened(sensors)
    return batched_trap_music(gain, *_grams(sensors), whitener @ evoked.data, n_dipoles)


def batched_trap_music(gain, fields, grams, data, n_dipoles):
    """Return the moments for whitened data, from the gain, each point's fields and their Grams."""
    ridge = 1e-12 * grams
    signal = np.linalg.svd(data, full_matrices=False)[0][:, :n_dipoles]
    reach = (gain.T @ signal).reshape(len(fields), 3, n_dipoles)
    basis, points, directions = np.empty((0, len(data))), [], []
    for step in range(n_dipoles):
        kept = reach[:, :, : n_dipoles - max(step - 1, 0)]
        unmix = np.linalg.inv(np.linalg.cholesky(grams + ridge))
        cosines = unmix @ kept
        best = np.linalg.eigvalsh(cosines @ cosines.transpose(0, 2, 1))[:, -1].argmax()
        direction = np.linalg.svd(cosines[best])[0][:, 0] @ unmix[best]
        points.append(best)
        directions.append(direction / np.linalg.norm(direction))
        new = directions[-1] @ fields[best]
        new -= basis.T @ (basis @ new)
        basis = np.vstack([basis, new / np.linalg.norm(new)])
        lost = (basis[-1] @ gain).reshape(-1, 3, 1)
        grams, reach = grams - lost * lost.transpose(0, 2, 1), reach - lost * (basis[-1] @ signal)
    courses = np.linalg.lstsq(np.einsum("kd,kdc->ck", directions, fields[points]), data)[0]
    moments = np.zeros((len(fields), 3, data.shape[1]))
    np.add.at(moments, points, np.array(directions)[:, :, None] * courses[:, None])
    return moments


@cache
def _neighbours():
    return [np.array(near) for near in _tree().query_ball_point(_tree().data, RADIUS)]


def _score(moments, rows, truth):
    """Score the estimate that is left when only some of its points are kept."""
    src, rows = forward()["src"], np.sort(rows)
    edges = np.cumsum([0] + [space["nuse"] for space in src])
    vertices = [
        space["vertno"][rows[(rows >= low) & (rows < high)] - low]
        for space, low, high in zip(src, edges, edges[1:])
    ]
    stc = mne.MixedVectorSourceEstimate(moments[rows], vertices, 0, 1 / truth.info["sfreq"])
    return ds.score_estimate(stc, forward(), truth)


def read_out(moments, sensors, truth):
    """Return the cortical hits, and by rule the deep candidate's strength, error and correlation.

    The candidate is the deep point with the most current ("current"), the same among points that no
    cortex within 10 mm exceeds ("peak"), or the one with the largest whitened field ("field"). Its
    strength is taken as it is, or as a share of the largest anywhere ("relative").
    """
    power = moments @ moments.transpose(0, 2, 1)
    current = np.sqrt(np.trace(power, axis1=1, axis2=2))
    field = np.sqrt(np.einsum("pij,pij->p", power, _grams(sensors)[1]))
    n_cortex = sum(space["nuse"] for space in forward()["src"][:2])
    cortex, deep = np.split(np.flatnonzero(current), [np.count_nonzero(current[:n_cortex])])
    record = dict(cortex=np.zeros(np.sum(~truth.is_deep), bool), rules={})
    if len(cortex):
        record["cortex"] = _score(moments, cortex, truth)["found"][~truth.is_deep]
    near, scores = _neighbours(), {}
    peaks = [point for point in deep if current[point] >= current[near[point]].max()]
    for rule, points, size in (
        ("current", deep, current),
        ("peak", peaks, current),
        ("field", deep, field),
    ):
        strength, outcome = 0.0, (np.nan, np.nan)
        if len(points):
            top = points[size[points].argmax()]
            if truth.is_deep.any() and top not in scores:
                score = _score(moments, np.intersect1d(near[top], deep), truth)
                scores[top] = score["error"][0], score["correlation"][0]
            strength, outcome = size[top], scores.get(top, outcome)
        record["rules"][rule] = (strength, *outcome)
        record["rules"][f"relative {rule}"] = (strength and strength / size.max(), *outcome)
    return record
