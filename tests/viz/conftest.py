"""A tiny person with a face, a scalp and an MNI frame that is not the MRI's, and their results."""

import shutil

import mne
import nibabel as nib
import numpy as np
import pytest

import mne_deepsrc as ds
from mne_deepsrc._utils.mne_private import ico_surface

from .. import tiny_head as tiny

_TALAIRACH = """MNI Transform File
Transform_Type = Linear;
Linear_Transform =
1.1 0 0 4
0 1.2 0 -6
0 0 1.1 9;
"""


@pytest.fixture(scope="session")
def person_dir(tiny_subjects, tmp_path_factory):
    """The folder that holds the person, "a". Only their face is brighter than 200 in the T1."""
    root = tmp_path_factory.mktemp("person")
    folder = shutil.copytree(tiny_subjects / "a", root / "a")
    for part in ("bem", "mri/transforms"):
        (folder / part).mkdir()
    (folder / "mri/transforms/talairach.xfm").write_text(_TALAIRACH)
    sphere = ico_surface(3)
    mne.write_surface(folder / "bem/outer_skin.surf", 80 * sphere["rr"], sphere["tris"])
    image = nib.load(folder / "mri/T1.mgz")
    data = np.asarray(image.dataobj).copy()
    # Under the front of the brain, and so within the box around it.
    data[44:50, 46:52, 53:59] = 255
    nib.save(nib.MGHImage(data, image.affine), folder / "mri/T1.mgz")
    return root


@pytest.fixture(scope="session")
def person_head(person_dir):
    info, _, sphere = tiny.make_sensors()
    src, forward = tiny.make_forward(person_dir, "a")
    return ds.Head(forward, src, sphere, tiny.TRANS, info, "a", str(person_dir), "freesurfer", [])


@pytest.fixture(scope="session")
def person_fit(person_head):
    """The left thalamus at 40 ms and the right cortex at 100 ms, with HTML for a name."""
    evoked = tiny.simulate((-12, -22, -18), peak=0.04)
    evoked.data += tiny.simulate((42, 0, 38), 0.1, 20e-9, seed=1, direction=(0, 1, 0)).data
    evoked.nave, evoked.comment = 200, "</script><img src=x onerror=alert(1)><!-- style --> & $b$"
    fit = ds.fit_hierarchical_sp(evoked, person_head.forward, tiny.make_sensors()[1], tmin=0)
    fit.subjects_dir = person_head.subjects_dir
    return fit
