"""Dipole ellipsoids under a wrong model: python benchmarks/dipole_wrong_head.py [section ...]."""

import sys
import warnings
from dataclasses import astuple

import mne
import numpy as np
from _harness import real_bem, real_setup, start
from _known_sources import fit_template, stimulation_maps
from deep_common import print_table

import mne_deepsrc as ds
from mne_deepsrc.forward._fields import FieldModel
from mne_deepsrc.inverse.dipole._problem import DipoleProblem
from mne_deepsrc.solvers.dipole._adequacy import Verdict, judge
from mne_deepsrc.solvers.dipole._misfit import Misfit
from mne_deepsrc.solvers.dipole._widening import Doubts

SNRS = (30, 100, 1000)
N_FITS = 250  # for each SNR
SEED = 2024


def simulate(rng, info, cov, true, fitted):
    """Return random dipoles of the true head, and their fields at a whitened norm of one."""
    heads = [FieldModel(info, trans, bem) for bem, trans in (true, fitted)]
    pos = heads[0].centre + rng.uniform(-0.09, 0.09, (40 * N_FITS, 3))
    inside = (heads[0].depth(pos) > 0.012) & (heads[1].depth(pos) > 0.012) & (pos[:, 2] > 0.02)
    pos = pos[inside][:N_FITS]
    fields = np.einsum("cpk,pk->cp", heads[0].gain(pos), rng.standard_normal(pos.shape))
    return pos, fields / np.linalg.norm(mne.cov.compute_whitener(cov, info)[0] @ fields, axis=0)


def judge_singly(solution):
    """Return the verdicts that each sample would get in a call of its own."""
    columns = astuple(solution.misfit)
    verdicts = [
        astuple(judge(Misfit(*(column[[row]] for column in columns)), residual[None], np.inf))
        for row, residual in enumerate(solution.residual)
    ]
    return Verdict(*map(np.concatenate, zip(*verdicts)))


def simulated():
    info, cov, trans, _ = real_setup()
    info = mne.EvokedArray(np.zeros((info["nchan"], 1)), info).pick("eeg", exclude="bads").info
    cov = cov.copy().pick_channels(info.ch_names, ordered=True)
    values, vectors = np.linalg.eigh(cov.data)
    color = vectors * np.sqrt(values.clip(0))
    outer = mne.make_sphere_model("auto", "auto", info)
    with_csf, without_csf = (
        (mne.make_sphere_model(outer["r0"], outer.radius, None, radii, sigmas), None)
        for radii, sigmas in [
            ((0.87, 0.9, 0.95, 1), (0.33, 1.79, 0.006, 0.33)),
            ((0.9, 0.95, 1), (0.33, 0.006, 0.33)),
        ]
    )
    own = (real_bem(), trans)
    template = (ds.datasets.make_template_bem(), fit_template(info))
    skull = Doubts(skull=1.0)
    cases = {
        "None": (own, own, cov, Doubts()),
        "Skull 0.4 times": ((real_bem(0.0024), trans), own, cov, skull),
        "Skull 2.5 times": ((real_bem(0.015), trans), own, cov, skull),
        "CSF left out": (with_csf, without_csf, cov, Doubts(skull=np.log2(1.5))),
        "Template": (own, template, cov, Doubts(template=True)),
        "Diagonal covariance": (own, own, cov.copy().as_diag(), Doubts()),
    }
    options = dict(level=0.95, region="linear", tmin=None, tmax=None, min_dist=5.0, rank=None)
    rng = np.random.default_rng(SEED)
    rows = []
    for name, (true, fitted, given, stated) in cases.items():
        pos, fields = simulate(rng, info, cov, true, fitted)
        covered = {}
        for snr in SNRS:
            evoked = mne.EvokedArray(snr * fields + color @ rng.standard_normal(fields.shape), info)
            # The steps of fit_dipole_confidence, so that one search serves all four regions.
            problem = DipoleProblem(evoked, given, *fitted, **options, accuracy="normal", tol=5e-5)
            solution = problem.solver.solve(problem.data[:, None], 1)
            together, singly = problem.judge(solution), judge_singly(solution)
            for region, verdict, doubts in [
                ("``widen=False``", together, Doubts(widen=False)),
                ("Default, one call", together, Doubts()),
                ("Default, singly", singly, Doubts()),
                ("Stated, singly", singly, stated),
            ]:
                dip = problem.dipoles(solution, verdict, doubts)
                covered.setdefault(region, []).append(100 * dip.contains(pos).mean())
        rows.append([name, *(", ".join(f"{x:.0f}" for x in shares) for shares in covered.values())])
    title = f"Percent of {N_FITS} dipoles covered, at SNR {', '.join(map(str, SNRS))}"
    print_table(title, ["Fault", *covered], rows)


def contacts():
    bem, rows = ds.datasets.make_template_bem(), []
    for name, evoked, cov, contact in stimulation_maps():
        dip, _ = ds.fit_dipole_confidence(evoked, cov, bem, fit_template(evoked.info))
        reach = np.linalg.norm(dip.axes[0] @ (contact - dip.pos[0]) / dip.lengths[0])
        millimetres = 1e3 * np.array([np.linalg.norm(contact - dip.pos), dip.lengths[0, 0]])
        rows.append([name, *(f"{value:.0f}" for value in millimetres), f"{reach:.2f}"])
    header = [
        "Map",
        "Distance (mm)",
        "Longest semi-axis (mm)",
        "Distance over the ellipsoid's radius",
    ]
    print_table("Dipoles for stimulated contacts", header, rows)


if __name__ == "__main__":
    start()
    warnings.filterwarnings("ignore", ".*residual is not the stated noise")
    sections = {f.__name__: f for f in (simulated, contacts)}
    for section in sys.argv[1:] or sections:
        sections[section]()
