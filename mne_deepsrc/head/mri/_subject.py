"""A FreeSurfer-style subject from a bare T1."""

import shutil
from pathlib import Path

import mne
import nibabel as nib
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import translation
from mne.utils import logger
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial import KDTree

from ..._utils.checks import check_type, warn
from ..._utils.typing import Array, PathLike, Verbose
from ...io._cache import digest
from ...io._paths import data_folder
from ...source_space._anatomy import image_data, load_image
from .._folder import (
    AFFINE,
    SHAPE,
    is_current,
    read_record,
    write_subject,
    write_surface,
    write_talairach,
)
from .._scalp_fit import Scalp
from ..template._scaled import is_template
from ..template._subject import make_template_subject, merge_parcels
from ._image import Scan, conform, sample
from ._register import Registration, import_dipy, register
from ._scalp import find_surfaces

_CREDITS = """\
This subject was made by mne-deepsrc, which registered its template to a person's T1. mri/T1.mgz,
mri/brain.mgz and the upper scalp are that person's. All else is the warped template's:

"""


@mne.verbose
def make_subject(
    mri: PathLike,
    subject: str | None = None,
    subjects_dir: PathLike | None = None,
    *,
    overwrite: bool = False,
    verbose: Verbose = None,
) -> Path:
    """Register the template to a person's T1, and write a FreeSurfer-style subject.

    It takes under a minute, and needs the ``mri`` and ``demo`` extras. The deep structures and the
    scalp are the person's, to about 2 mm. **The cortex is the warped template's**: its gyri lie in
    about the right places, but do not have the person's folds.

    Parameters
    ----------
    mri : path-like
        A T1-weighted image, as NIfTI or MGZ. It may have any orientation and voxel size, and may be
        shaded, defaced or cut under the cerebellum.
    subject : str | None
        The subject's name. None makes one from the image's content.
    subjects_dir : path-like | None
        The folder to put it in. None is ``MNE-deepsrc-data/subjects`` in MNE's data folder.
    overwrite : bool
        Whether to replace the files of a subject that was made from something else. One that was
        made from this image is used again.
    verbose : bool | str | int | None
        MNE's logging level for this call. At ``"info"`` it shows progress.

    Returns
    -------
    folder : pathlib.Path
        The subject's folder. Its MRI frame is the one that FreeSurfer would give this image.

    See Also
    --------
    make_head
    """
    image = load_image(mri)
    key = digest(["subject 1", image_data(image), image.affine])
    subject = f"mri_{key[:10]}" if subject is None else subject
    check_type("subject", subject, str)
    if subject in ("", ".", "..") or set(subject) & set("/\\") or is_template(subject):
        raise ValueError(f"subject={subject!r} is a path or a template's name. Give another name.")
    parent = data_folder() / "subjects" if subjects_dir is None else Path(subjects_dir)
    folder = parent.expanduser().absolute() / subject
    if not overwrite:
        if is_current(folder, key):
            return folder
        if read_record(folder).get("key") != key and any(folder.glob("[!.]*")):
            raise FileExistsError(
                f"{folder} holds a subject that was not made from this image. Give another name, "
                "leave out mri to use that subject, or pass overwrite=True to make_subject."
            )
    import_dipy()
    scan, template = conform(image), make_template_subject(verbose="warning")
    brain, parcels = (
        np.asarray(nib.load(template / f"mri/{n}.mgz").dataobj) for n in ("T1", "aparc+aseg")
    )
    registration = register(scan, brain.astype(np.float32), merge_parcels(parcels), logger.info)
    logger.info(f"Writing the subject to {folder} (step 3 of 3)")

    def write(draft: Path) -> dict:
        write_talairach(draft, np.linalg.inv(translation(*scan.centre) @ registration.affine))
        _write_volumes(draft / "mri", scan, registration, parcels)
        _write_cortex(draft / "surf", template / "surf", scan, registration)
        _write_head(draft, scan, registration)
        credits = _CREDITS + (template / "CREDITS.txt").read_text(encoding="utf-8")
        (draft / "CREDITS.txt").write_text(credits, encoding="utf-8")
        return dict(anatomy="mri", correlation=round(registration.correlation, 3))

    write_subject(folder, key, write)
    return folder


def _write_volumes(folder: Path, scan: Scan, registration: Registration, parcels: Array) -> None:
    labels, t1 = np.zeros(SHAPE, np.int16), np.zeros(SHAPE, np.uint8)
    plane = np.indices((1, *SHAPE[1:])).reshape(3, -1).T
    # Only what lies near the template's brain can have a label.
    near = ndimage.maximum_filter(parcels[::4, ::4, ::4] > 0, 9)
    to_near = np.diag([0.25, 0.25, 0.25, 1]) @ np.linalg.inv(registration.affine @ AFFINE)
    for index in range(SHAPE[0]):
        points = apply_affine(AFFINE, plane + [index, 0, 0])
        shaded = np.nan_to_num(scan.data[index].ravel()) * registration.shading(points)
        t1[index] = shaded.clip(0, 255).round().reshape(SHAPE[1:])
        inside = ndimage.map_coordinates(near, apply_affine(to_near, points).T, order=0)
        if inside.any():
            labels[index].flat[inside] = sample(
                parcels, registration.to_template(points[inside]), 0
            )
    aseg = merge_parcels(labels)
    brain = t1 * ndimage.binary_closing(aseg > 0, iterations=3)
    affine = translation(*scan.centre) @ AFFINE
    for name, data in (("T1", t1), ("brain", brain), ("aseg", aseg), ("aparc+aseg", labels)):
        nib.save(nib.MGHImage(data, affine), folder / f"{name}.mgz")


def _write_cortex(folder: Path, source: Path, scan: Scan, registration: Registration) -> None:
    for hemi in ("lh", "rh"):
        for name in ("white", "pial"):
            points, triangles = mne.read_surface(source / f"{hemi}.{name}")
            points = registration.to_person(points)
            write_surface(folder / f"{hemi}.{name}", points, triangles, scan.centre)
        for name in ("inflated", "sphere", "sphere.reg", "curv", "sulc"):
            shutil.copyfile(source / f"{hemi}.{name}", folder / f"{hemi}.{name}")


def _write_head(folder: Path, scan: Scan, registration: Registration) -> None:
    surfaces, triangles, has_scalp = find_surfaces(scan, registration)
    if not has_scalp:
        warn("The image shows no scalp, so the template's is used. Give the unstripped T1.")
    for name, points in surfaces.items():
        write_surface(folder / f"bem/{name}.surf", 1000 * points, triangles, scan.centre)
    skin = surfaces["outer_skin"]
    head = dict(id=FIFF.FIFFV_BEM_SURF_ID_HEAD, coord_frame=FIFF.FIFFV_COORD_MRI, sigma=1.0)
    head |= dict(rr=skin, tris=triangles, np=len(skin), ntri=len(triangles))
    mne.write_bem_surfaces(folder / f"bem/{folder.name}-head.fif", head, verbose="error")
    marks = apply_affine(registration.affine, 1000 * Scalp.of_template().fiducials) / 1000
    fiducials = [
        dict(kind=FIFF.FIFFV_POINT_CARDINAL, ident=ident, r=point)
        for ident, point in enumerate(skin[KDTree(skin).query(marks)[1]], 1)
    ]
    fname = folder / f"bem/{folder.name}-fiducials.fif"
    mne.io.write_fiducials(fname, fiducials, FIFF.FIFFV_COORD_MRI, verbose="error")
