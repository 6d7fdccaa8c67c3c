"""The map between the template and a person's T1, and the checks that it is one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from mne.transforms import rotation, translation
from nibabel.affines import apply_affine
from scipy import ndimage
from sklearn.metrics import mutual_info_score
from sklearn.preprocessing import PolynomialFeatures

from ..._utils.typing import Array
from .._scalp_fit import Scalp, fit_scalp
from ..template._subject import WHITE_INTENSITY
from ..template._surfaces import ADULT, CENTER
from ._image import REMEDY, Scan, sample

# The box (MNI305, mm) that holds the template's brain with a margin.
_LOW, _HIGH = np.array([-84.0, -120, -84]), np.array([84.0, 88, 92])
# The upper scalp says little of the head's pitch, so these are tried (degrees).
_PITCHES = (-40, -20, 0, 20, 40)
# The scalp within this distance (mm) of the head's top is seldom cut or defaced.
_CROWN = 90
# FreeSurfer's labels.
_WHITE, _GRAY, _VENTRICLES = (2, 41), (3, 42), (4, 43)
# Real T1s correlate with the warped template by 0.8 or more, and misplaced ones by under 0.5.
_LEAST_CORRELATION = 0.65
# The share of the cerebrum that the image must show.
_LEAST_COVER = 0.9


@dataclass(frozen=True, eq=False)
class Registration:
    """A smooth warp of the template, followed by an affine to the person's MRI frame, in mm.

    ``forward`` and ``backward`` are displacements on a grid with the step ``step`` from ``_LOW``.
    ``shading`` gives the factor (...) that brings white matter at some points (..., 3) to 110.
    """

    affine: Array
    forward: Array
    backward: Array
    step: float
    shading: Callable[[Array], Array]
    correlation: float

    def to_person(self, points: Array) -> Array:
        """Take points from MNI305 to the person."""
        return apply_affine(self.affine, _displaced(points, self.forward, self.step))

    def to_template(self, points: Array) -> Array:
        """Take points from the person to MNI305."""
        return _displaced(
            apply_affine(np.linalg.inv(self.affine), points), self.backward, self.step
        )


def _displaced(points: Array, field: Array, step: float) -> Array:
    voxels = ((points - _LOW) / step).T
    shifts = [ndimage.map_coordinates(field[..., axis], voxels, order=1) for axis in range(3)]
    return points + step * np.transpose(shifts)


def _grid(step: float) -> Array:
    axes = [np.arange(low, high + 1, step) for low, high in zip(_LOW, _HIGH)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def import_dipy() -> Any:
    """Return dipy's registration package, or say how to get it."""
    try:
        import dipy.align.imaffine
        import dipy.align.imwarp
        import dipy.align.metrics
        import dipy.align.transforms
    except ImportError as error:
        raise ImportError(
            'A head from a T1 needs dipy. In the folder of mne-deepsrc, run: pip install ".[mri]"'
        ) from error
    return dipy.align


def register(scan: Scan, brain: Array, labels: Array, say: Callable[[str], None]) -> Registration:
    """Register the template's ``brain`` and its ``labels`` to a scan, or say why that fails."""
    align = import_dipy()
    say("Finding the brain in the image (step 1 of 3)")
    affine = _fit_affine(align, scan.blurred(1.5), ndimage.gaussian_filter(brain, 1.5), labels)
    step = 2.0
    grid = _grid(step)
    template, tissue = sample(brain, grid), sample(labels, grid, order=0)
    person = scan.blurred(0.7).at(apply_affine(affine, grid))
    _check_affine(affine, person, tissue)
    shading = _fit_shading(apply_affine(affine, grid), person, tissue)
    person = person * shading(apply_affine(affine, grid))
    # The template has no scalp, so the person's is faded out. What the image lacks is filled in.
    outside = ndimage.distance_transform_edt(template < 1) * step
    person = np.where(np.isfinite(person), person, template).clip(0, template.max())
    person *= np.interp(outside, (2, 6), (1, 0))
    say("Warping the template (step 2 of 3)")
    metric = align.metrics.CCMetric(3, sigma_diff=2.0, radius=3)
    warp = align.imwarp.SymmetricDiffeomorphicRegistration(metric, level_iters=[25, 15, 4])
    warp.verbosity = 0
    mapping = warp.optimize(template, person)
    inside = tissue > 0
    correlation = float(np.corrcoef(mapping.transform(person)[inside], template[inside])[0, 1])
    if not correlation > _LEAST_CORRELATION:
        raise ValueError(
            f"The registration failed: the image correlates with the warped template by only "
            f"{correlation:.2f}. Check that its header says which way is up and front. {REMEDY}"
        )
    fields = mapping.get_forward_field(), mapping.get_backward_field()
    return Registration(affine, *fields, step, shading, correlation)


def _fit_affine(align: Any, scan: Scan, brain: Array, labels: Array) -> Array:
    """Return the affine from MNI305 to the person that has the most mutual information."""
    grids = {step: _grid(step) for step in (6, 4)}
    # The dark rim of fluid and bone, which the template has as zeros, outlines the brain.
    masks = {
        step: ndimage.distance_transform_edt(sample(labels, grid, order=0) == 0) * step <= 6
        for step, grid in grids.items()
    }

    def images(affine: Array, step: int) -> tuple[Array, Array]:
        person = np.nan_to_num(scan.at(apply_affine(affine, grids[step])))
        return sample(brain, grids[step]), person.clip(
            0, np.percentile(person[masks[step]], 99.5) + 1e-9
        )

    def refine(affine: Array, step: int, transform: Any) -> Array:
        # Turns are about the middle of the brain.
        to_centred = translation(*(_LOW - 1000 * CENTER)) @ np.diag([step, step, step, 1.0])
        metric = align.imaffine.MutualInformationMetric(nbins=32)
        fit = align.imaffine.AffineRegistration(
            metric=metric, level_iters=[50], sigmas=[0], factors=[1], verbosity=0
        ).optimize(
            *images(affine, step),
            transform,
            None,
            static_grid2world=to_centred,
            moving_grid2world=to_centred,
            static_mask=masks[step].astype(np.int32),
        )
        return affine @ translation(*1000 * CENTER) @ fit.affine @ translation(*-1000 * CENTER)

    def information(affine: Array) -> float:
        template, person = (image[masks[6]] for image in images(affine, 6))
        counts = np.histogram2d(template, person, 16)[0]
        return mutual_info_score(None, None, contingency=counts)

    kinds = align.transforms
    starts = [refine(start, 6, kinds.RigidTransform3D()) for start in _on_scalp(scan)]
    affine = max(starts, key=information)
    for step in (6, 4):
        affine = refine(affine, step, kinds.AffineTransform3D())
    return affine


def _on_scalp(scan: Scan) -> list[Array]:
    """Return affines that lay the template's scalp on the image's, whatever its contrast."""
    axis = np.arange(-127.0, 128, 2)
    grid = np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), axis=-1)
    values = np.nan_to_num(scan.at(grid))
    level = values[values > values.mean()].mean() / 3
    parts = ndimage.label(ndimage.binary_closing(values > level, iterations=2))[0]
    head = parts == np.bincount(parts[parts > 0], minlength=2).argmax()
    # The outline is what is met first from above, from the sides, from the front and from behind.
    seen = [head.cumsum(n) for n in (0, 1)] + [
        np.flip(np.flip(head, n).cumsum(n), n) for n in range(3)
    ]
    outline = grid[head & (np.array(seen) == 1).any(axis=0)]
    if not parts.any() or np.ptp(outline, axis=0).min() < _CROWN * 2 / 3:
        raise ValueError(f"No head can be found in the image, or only a slab of one. {REMEDY}")
    outline = outline[outline[:, 2] > np.percentile(outline[:, 2], 99.5) - _CROWN]
    outline = outline[:: 1 + len(outline) // 300] / 1000
    scalp, none = Scalp.of_template().stretched(ADULT), np.empty((0, 3))
    affines = []
    for pitch in _PITCHES:
        to_head = np.linalg.inv(scalp.head_to_mri) @ rotation(np.radians(pitch))
        fit = fit_scalp(scalp, apply_affine(to_head, outline), none, none)
        affine = np.linalg.inv(fit.affine @ to_head) @ np.diag([*ADULT, 1])
        affine[:3, 3] *= 1000
        affines.append(affine)
    return affines


def _check_affine(affine: Array, person: Array, tissue: Array) -> None:
    """Refuse an image that lacks part of the cerebrum, or whose contrast is not a T1's."""
    cerebrum = np.isin(tissue, _WHITE + _GRAY)
    if (cover := (person[cerebrum] > 0).mean()) < _LEAST_COVER:
        raise ValueError(
            f"The image is a slab, or its registration failed: it holds only {cover:.0%} of the "
            f"cerebrum. {REMEDY}"
        )
    white, gray, fluid = (
        np.nanmedian(person[np.isin(tissue, n)]) for n in (_WHITE, _GRAY, _VENTRICLES)
    )
    zooms = np.linalg.svd(affine[:3, :3] / ADULT, compute_uv=False)
    if gray > white or fluid > white:
        raise ValueError(
            "The white matter is not brighter than the cortex and the ventricles, so this is a T2, "
            f"a FLAIR or a CT, or else its registration failed. {REMEDY}"
        )
    if zooms[0] > 1.4 or zooms[2] < 0.5 or zooms[0] > 1.5 * zooms[2]:
        raise ValueError(
            f"The registration failed: it makes the brain {zooms[2]:.2f} to {zooms[0]:.2f} times "
            f"an adult's. Check the voxel sizes and the orientation in the image's header. {REMEDY}"
        )


def _fit_shading(points: Array, person: Array, tissue: Array) -> Callable[[Array], Array]:
    """Fit a quadratic to the logarithm of the deep white matter's intensity."""
    white = ndimage.binary_erosion(np.isin(tissue, _WHITE)) & (person > 0)
    middle = points[white].mean(axis=0)
    terms = PolynomialFeatures(2).fit(np.zeros((1, 3)))
    design, logs = terms.transform((points[white] - middle) / 50), np.log(person[white])
    kept = np.ones(len(logs), bool)
    for _ in range(3):  # gray matter and fluid, where the template has white, are darker
        weights = np.linalg.lstsq(design[kept], logs[kept], rcond=None)[0]
        kept = logs - design @ weights > np.percentile(logs - design @ weights, 30)
    limits = np.percentile(design @ weights, [0, 100])

    def shading(places: Array) -> Array:
        fitted = terms.transform((places.reshape(-1, 3) - middle) / 50) @ weights
        return WHITE_INTENSITY * np.exp(-fitted.clip(*limits)).reshape(places.shape[:-1])

    return shading
