"""Wide sheets of cortex whose uniform current has the field of a deep dipole."""

import numpy as np
import pytest

import mne_deepsrc as ds
from mne_deepsrc.inverse.hierarchical._evidence import Question, run_evidence
from mne_deepsrc.inverse.hierarchical._operator import evidence_solver, operator_parts
from mne_deepsrc.solvers.evidence._settings import Settings

# The centre (m) and area (mm²) of sheets that wrap around the temporal pole or the insula.
SHEETS = [((-0.035, -0.005, -0.036), 4000), ((-0.036, 0.005, 0.0), 2000)]


@pytest.mark.slow
def test_a_sheet_around_a_deep_structure_is_not_taken_for_it(
    info, bem, noise_cov, subject, subjects_dir, hierarchical_operator
):
    op = hierarchical_operator
    wave = 300e-9 * np.exp(-0.5 * ((np.arange(60) - 30) / 6) ** 2)
    sources = [ds.CorticalSource(wave, pos=pos, area=area) for pos, area in SHEETS]
    options = dict(subject=subject, subjects_dir=subjects_dir, coreg_error=(2, 1.5), rng=0)
    truth = ds.simulate_sources(info, "fsaverage", bem, sources, **options)[1]
    without_sheets = evidence_solver(op, Settings(largest_sheet=0))
    unguarded = []
    for number in range(len(SHEETS)):
        evoked = truth.pick([number]).make_evoked(noise_cov, nave=10000, rng=number)
        fit = ds.fit_hierarchical_sp(evoked, op)
        white = operator_parts(op).whitener.whiten_evoked(evoked)
        found = run_evidence(without_sheets, white, evoked.nave, None, Question())
        unguarded.append(found.details["log_bayes_factor"])
        assert unguarded[-1] > fit.log_bayes_factor + 3
        assert fit.log_bayes_factor < 0 and not fit.deep_structures
        assert fit.gof > 90
        places = np.array(list(fit.get_positions().values()))
        assert np.linalg.norm(places - SHEETS[number][0], axis=1).min() < 0.02
    assert max(unguarded) > 3
