"""Fixtures that all tests share. Session fixtures must not be changed: copy them first."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

import matplotlib
import mne
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import mne_deepsrc as ds
from mne_deepsrc.head._error import ANATOMY_KEY
from mne_deepsrc.io._atomic import SCRATCH_PREFIX

from . import tiny_head as tiny

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    for item in items:
        if "real_data" in item.fixturenames:
            item.add_marker(pytest.mark.real_data)


@pytest.fixture(autouse=True, scope="session")
def _quiet_and_single_threaded():
    with mne.use_log_level("warning"), threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def real_data():
    """The folder with subjects/ and recordings/."""
    if not os.environ.get("MNE_DEEPSRC_TEST_DATA"):
        pytest.skip("MNE_DEEPSRC_TEST_DATA is not set")
    return Path(os.environ["MNE_DEEPSRC_TEST_DATA"])


@pytest.fixture(scope="session")
def format_v1():
    """The folder of files saved in format version 1."""
    return Path(__file__).parent / "data" / "format_v1"


@pytest.fixture(autouse=True, scope="session")
def _data_folder(tmp_path_factory):
    """MNE's data folder, away from the user's own. xdist's workers share it, and so its heads."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "mne_data"
    folder.mkdir(exist_ok=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MNE_DATA", str(folder))
        yield folder


@pytest.fixture(scope="session")
def subjects_dir(_data_folder, tmp_path_factory):
    """A folder that holds a copy of the template subject, shared between xdist's workers."""
    folder = _data_folder.parent / "subjects"
    if not folder.exists():
        template, draft = ds.datasets.make_template_subject(), tmp_path_factory.mktemp("draft")
        # What other tests have added to it must not depend on their order.
        added = shutil.ignore_patterns(f"{SCRATCH_PREFIX}*", "*-bem-sol.fif")
        shutil.copytree(template, draft / template.name, ignore=added)
        with suppress(OSError):  # another worker was quicker
            draft.rename(folder)
    return folder


@pytest.fixture
def own_data_folder(_data_folder, subjects_dir, monkeypatch):
    """The folder of caches and scaled templates, with the template's as ``SUBJECTS_DIR``."""
    monkeypatch.setenv("SUBJECTS_DIR", str(subjects_dir))
    return _data_folder / "MNE-deepsrc-data"


@pytest.fixture(scope="session")
def subject(subjects_dir):
    """The template subject's name. Its trans is "fsaverage"."""
    return ds.datasets.make_template_subject(subjects_dir).name


@pytest.fixture(scope="session")
def info():
    """306 MEG sensors and an EEG cap on the template head."""
    return ds.datasets.make_template_info()


@pytest.fixture(scope="session")
def bem(subjects_dir):
    return ds.datasets.make_template_bem(subjects_dir)


@pytest.fixture(scope="session")
def noise_cov(info):
    return ds.datasets.make_template_covariance(info)


@pytest.fixture(scope="session")
def auditory(real_data):
    """The nine real auditory trials on the subject "sample", and their covariance."""
    folder = real_data / "recordings"
    left_and_right = mne.read_evokeds(folder / "audvis-ave.fif.gz")[:2]
    evoked = mne.combine_evoked(left_and_right, "nave").apply_baseline((None, 0))
    return evoked.filter(None, 40), mne.read_cov(folder / "audvis-cov.fif")


@pytest.fixture(scope="session")
def hierarchy(subject, subjects_dir):
    """The template's hierarchical source space, with the structures of the paper."""
    return ds.setup_hierarchical_source_space(subject, subjects_dir, structures="paper")


@pytest.fixture(scope="session")
def division_forward(info, hierarchy, bem):
    """The template is the simulated people's own head, and so has the priors of one."""
    fwd = ds.make_division_forward(info, "fsaverage", hierarchy, bem)
    fwd[ANATOMY_KEY] = "freesurfer"
    return fwd


@pytest.fixture(scope="session")
def hierarchical_operator(info, division_forward, noise_cov):
    return ds.make_hierarchical_operator(info, division_forward, noise_cov)


@pytest.fixture(scope="session")
def tiny_subjects(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tiny subjects é")
    tiny.make_subject(folder, "a")
    tiny.make_subject(folder, "b", *tiny.SUBJECTS["b"], scanner=(10, -20, 15))
    return folder
