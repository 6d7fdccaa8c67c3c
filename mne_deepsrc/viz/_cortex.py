"""Shaded views of the cortex as one image, drawn with no display and no 3D library."""

from collections.abc import Sequence

import nibabel as nib
import numpy as np
from matplotlib.axes import Axes

from .._utils.checks import check_option, check_type
from .._utils.typing import Array, PathLike
from ..source_space._anatomy import subject_folder
from ..source_space._cortex import _read_surface
from ..source_space._mesh import vertex_areas_and_normals
from ._paint import Painter

HEMISPHERES = dict(lh="Left", rh="Right")
# For the left hemisphere: the direction to the viewer, and the one that is up on the page.
_CAMERAS = dict(
    lateral=((-1, 0, 0), (0, 0, 1)),
    medial=((1, 0, 0), (0, 0, 1)),
    dorsal=((0, 0, 1), (1, 0, 0)),
    ventral=((0, 0, -1), (-1, 0, 0)),
)
# Pixels from the front of a hemisphere to its back: about 0.5 mm each, or 200 dpi at 2 inches.
_PIXELS = 400
# Pixels around each view, which leave room for its name.
_GAP = 17
# The cortex is shown up to this many steps from a source point. Beyond lies the medial wall.
_REACH = 1.7
_GYRUS, _SULCUS = 0.86, 0.68


def read_hemisphere(
    subject: str, subjects_dir: PathLike | None, hemi: str, surface: str
) -> tuple[Array, Array]:
    """Return a FreeSurfer surface's vertices in mm, and its triangles."""
    check_type("surface", surface, str, 'Give a name such as "inflated" or "white".')
    vertices, triangles = _read_surface(subject, subjects_dir, f"{hemi}.{surface}")
    return 1000 * vertices, triangles


class Cortex:
    """Both hemispheres side by side, with one row for each view.

    ``vertices`` holds each hemisphere's source points. ``surface=None`` is the inflated surface if
    the subject has one, and otherwise the white one.
    """

    def __init__(
        self,
        subject: str,
        subjects_dir: PathLike | None,
        vertices: Sequence[Array],
        surface: str | None,
        views: str | Sequence[str],
    ) -> None:
        views = [views] if isinstance(views, str) else list(views)
        for view in views or [""]:
            check_option("Each of views", view, _CAMERAS)
        folder = subject_folder(subject, subjects_dir) / "surf"
        if surface is None:
            inflated = all((folder / f"{hemi}.inflated").is_file() for hemi in HEMISPHERES)
            surface = "inflated" if inflated else "white"
        meshes = [read_hemisphere(subject, subjects_dir, hemi, surface) for hemi in HEMISPHERES]
        scale = _PIXELS / max(np.ptp(rr[:, 1]) for rr, _ in meshes)
        tiles, points = [], []
        for side, (hemi, (rr, tris), used) in enumerate(zip(HEMISPHERES, meshes, vertices)):
            if len(used) and used.max() >= len(rr):
                raise ValueError(
                    f"The source space has vertices that {hemi}.{surface} of {subject!r} lacks. "
                    "Check subjects_dir."
                )
            # Inflated hemispheres overlap, so the right one is set a metre aside.
            rr = rr + [1000 * side, 0, 0]
            points.append(rr[used])
            curv = folder / f"{hemi}.curv"
            folds = nib.freesurfer.read_morph_data(curv) if curv.is_file() else np.zeros(0)
            folds = folds if len(folds) == len(rr) else np.zeros(len(rr))
            normals = vertex_areas_and_normals(rr, tris)[1]
            tiles.append([_render(rr, tris, normals, folds, view, side, scale) for view in views])
        self._labels: list[tuple[float, float, str]] = []
        montage = self._arrange(tiles, views)
        self._pixels, self._light, self._folds = montage[..., :3], montage[..., 3], montage[..., 4]
        self._points = np.concatenate(points)
        self.painter = Painter(self._points, self._pixels, _REACH)

    def _arrange(self, tiles: list[list[Array]], views: list[str]) -> Array:
        width = _PIXELS + 2 * _GAP
        heights = [max(len(left), len(right)) + 2 * _GAP for left, right in zip(*tiles)]
        montage, top = np.full((sum(heights), 2 * width, 5), np.nan), 0
        for row, (view, height) in enumerate(zip(views, heights)):
            for side, name in enumerate(HEMISPHERES.values()):
                tile, y, x = tiles[side][row], top + 2 * _GAP, side * width + _GAP
                montage[y : y + tile.shape[0], x : x + tile.shape[1]] = tile
                self._labels.append(((side + 0.5) * width, y - 2, f"{name}, {view}"))
            top += height
        return montage

    def draw(self, ax: Axes, rgba: Array) -> None:
        """Draw the cortex under colours that have the shape of ``painter``'s images."""
        gray = _GYRUS + (_SULCUS - _GYRUS) * (0.5 + 20 * self._folds).clip(0, 1)
        color = gray[..., None] * (1 - rgba[..., 3:]) + rgba[..., :3] * rgba[..., 3:]
        # Colours are shaded little, so that they can still be read off a colour bar.
        depth = 0.5 - 0.35 * rgba[..., 3]
        color *= (1 - depth * (1 - self._light))[..., None]
        image = np.dstack([np.nan_to_num(color, nan=1).clip(0, 1), np.isfinite(self._light)])
        ax.imshow(image, interpolation="hanning")
        for x, y, name in self._labels:
            ax.text(x, y, name, ha="center", va="bottom", fontsize="small", color="0.25")
        ax.set_axis_off()

    def locate(self, point: int) -> tuple[int, int]:
        """Return the (x, y) in the drawing that is nearest to a source point."""
        distance = ((self._pixels - self._points[point]) ** 2).sum(axis=-1)
        y, x = np.unravel_index(np.nanargmin(distance), distance.shape)
        return int(x), int(y)


def _render(
    rr: Array, tris: Array, normals: Array, folds: Array, view: str, side: int, scale: float
) -> Array:
    """Return an image of position (3), light and curvature, with NaN around the hemisphere."""
    toward, up = np.array(_CAMERAS[view]) * [-1 if side else 1, 1, 1]
    screen = scale * rr @ np.array([np.cross(up, toward), -up, toward]).T
    screen -= screen.min(axis=0)
    lamp = toward + 0.35 * up
    light = normals @ lamp / (np.linalg.norm(normals, axis=1).clip(1e-12) * np.linalg.norm(lamp))
    return rasterise(screen, tris, np.column_stack([rr, np.abs(light), folds]))


def rasterise(screen: Array, tris: Array, values: Array) -> Array:
    """Interpolate the vertices' values over the triangles that are nearest to the viewer.

    ``screen`` holds each vertex's column, row and nearness. Matplotlib's own meshes cannot say
    what lies under a pixel, and take several seconds for a cortex.
    """
    corners = screen[tris]
    first = np.ceil(corners[:, :, :2].min(axis=1)).astype(int)
    sizes = np.floor(corners[:, :, :2].max(axis=1)).astype(int) - first + 1
    origin = corners[:, 0]
    u, v = corners[:, 1] - origin, corners[:, 2] - origin
    area = u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]
    # Every pixel in each triangle's bounding box is a candidate.
    counts = sizes.prod(axis=1) * (area != 0)
    tri = np.repeat(np.arange(len(tris)), counts)
    y, x = np.divmod(np.arange(len(tri)) - (counts.cumsum() - counts)[tri], sizes[tri, 0])
    x, y = x + first[tri, 0], y + first[tri, 1]
    dx, dy = x - origin[tri, 0], y - origin[tri, 1]
    a = (dx * v[tri, 1] - dy * v[tri, 0]) / area[tri]
    b = (dy * u[tri, 0] - dx * u[tri, 1]) / area[tri]
    hit = np.flatnonzero(np.minimum(np.minimum(a, b), 1 - a - b) >= -1e-9)
    tri, x, y, a, b = tri[hit], x[hit], y[hit], a[hit], b[hit]
    nearness = origin[tri, 2] + a * u[tri, 2] + b * v[tri, 2]
    width, height = screen[:, :2].max(axis=0).astype(int) + 1
    nearest = np.full(height * width, -np.inf)
    np.maximum.at(nearest, y * width + x, nearness)
    seen = nearness == nearest[y * width + x]
    weights = np.column_stack([1 - a - b, a, b])[seen]
    image = np.full((height, width, values.shape[1]), np.nan)
    image[y[seen], x[seen]] = np.einsum("pc,pck->pk", weights, values[tris[tri[seen]]])
    return image
