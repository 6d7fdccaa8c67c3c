"""Two subjects of different size and place, in three conditions with a known source."""

import numpy as np
import pytest

import mne_deepsrc as ds

from .. import tiny_head as tiny

SUBJECTS = tiny.SUBJECTS
SOURCES = dict(
    deep=dict(position=tiny.DEEP["Left-Thalamus-Proper"][1], moment=50e-9, peak=0.06),
    cortex=dict(position=(42, 0, 38), moment=20e-9, peak=0.1, direction=(0, 1, 0)),
    none=dict(position=(1, 2, 30), moment=0),
)


@pytest.fixture(scope="session")
def recordings():
    _, cov, sphere = tiny.make_sensors()
    listed = []
    for subject, (scale, shift) in SUBJECTS.items():
        for condition, source in SOURCES.items():
            moved = source | dict(position=scale * np.array(source["position"]) + shift)
            evoked = tiny.simulate(**moved, seed=len(listed))
            listed.append(
                ds.Recording(subject, condition, evoked, cov, trans=tiny.TRANS, bem=sphere)
            )
    return listed


@pytest.fixture(scope="session")
def run(tiny_subjects):
    """run_study on the tiny subjects."""
    defaults = dict(subjects_dir=tiny_subjects, source_options=tiny.OPTIONS)
    return lambda recordings, folder, **options: ds.run_study(
        recordings, folder, **defaults | options
    )


@pytest.fixture(scope="session")
def study(run, recordings, tmp_path_factory):
    """The whole study, run serially and morphed to subject a."""
    return run(recordings, tmp_path_factory.mktemp("study"), template="a")
