"""The source covariance components of multiple sparse priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans, invert_transform
from mne.utils import logger
from scipy import sparse

from ..._utils.checks import check_number, check_rng, check_type, warn
from ..._utils.heads import forward_of
from ..._utils.typing import Array, PathLike, Rng, Verbose
from ...io._files import Saveable, read_object
from ...source_space._gray_matter import source_structures
from ...source_space._regions import grow_regions, pair_seeds, source_graph, spread_seeds
from ._custom import read_components

#: A fit with this many free regions and 366 channels holds about 1 GB.
_MAX_REGIONS = 20_000
#: A seed pairs with one within this distance (m) of its mirror image: about a region's width.
_PAIR_REACH = 0.012
_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


@dataclass(repr=False, eq=False)
class SparsePriors(Saveable, kind="set of sparse priors"):
    """Candidate patterns of activity on a source space, from :func:`make_sparse_priors`.

    Attributes
    ----------
    weights : scipy.sparse.csr_array, shape (n_components, n_sources)
        Each row sums to one. It shares out a region's current, or a custom component's variance.
    kinds : array of str, shape (n_components,)
        ``"region"``, ``"bilateral"`` or ``"custom"``.
    names : list of str
        The structure and seed vertex of each region, or a custom component's own name.
    vertices : list of array
        The vertices of each source space, in the order of the columns of ``weights``.
    subject : str | None
        The source space's subject.
    """

    weights: Any
    kinds: Array
    names: list[str]
    vertices: list[Array]
    subject: str | None
    _mirrored: Any  # the right-hand part of each bilateral row of the weights
    _space_sizes: list[int]

    def __len__(self) -> int:
        return len(self.kinds)

    def __repr__(self) -> str:
        counts = [f"{np.sum(self.kinds == k)} {k}" for k in dict.fromkeys(self.kinds.tolist())]
        return f"<SparsePriors | {', '.join(counts)} components on {self.weights.shape[1]} sources>"

    def _on(self, src: mne.SourceSpaces) -> tuple[Any, Any]:
        """Return the weights and their mirrored part on the points that a forward has kept."""
        remedy = "Make the priors from this forward, or from its source space."
        subject = src[0].get("subject_his_id")
        other_subject = subject and self.subject and subject != self.subject
        if other_subject or [space["np"] for space in src] != self._space_sizes:
            raise ValueError(f"The priors belong to another source space. {remedy}")
        offsets = np.cumsum([0, *self._space_sizes])
        own = np.concatenate([v + offset for v, offset in zip(self.vertices, offsets)])
        kept = np.concatenate([s["vertno"] + offset for s, offset in zip(src, offsets)])
        _, rows, columns = np.intersect1d(own, kept, return_indices=True)
        if 2 * len(rows) < len(kept):
            raise ValueError(f"The priors know only {len(rows)} of {len(kept)} sources. {remedy}")
        select = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(own), len(kept)))
        return self.weights @ select, self._mirrored @ select


@mne.verbose
def make_sparse_priors(
    src: mne.SourceSpaces | mne.Forward,
    *,
    n_regions: int = 1024,
    fwhm: float = 15.0,
    bilateral: bool = False,
    components: Sequence[Any] | Mapping[str, Any] | None = None,
    split_components: bool = False,
    subjects_dir: PathLike | None = None,
    rng: Rng = None,
    verbose: Verbose = None,
) -> SparsePriors:
    """Grow regions from evenly spread seeds, as priors for :func:`fit_sparse_priors`.

    Regions follow the mesh on a surface, and connected gray matter in a space from
    :func:`setup_gray_matter_source_space`. In any other volume they follow the grid. They never
    pass from one space to another, such as from one hemisphere's surface to the other.

    Parameters
    ----------
    src : mne.SourceSpaces | mne.Forward | Head
        A surface, volume, discrete or mixed source space, or a forward that holds one. The priors
        suit every forward of that source space, whatever its head model.
    n_regions : int
        The number of seeds, at most 20,000. A source space with fewer points gets a seed at each.
        With 0, only ``components`` are used.
    fwhm : float
        The full width at half maximum of a region's Gaussian weights, in mm along the tissue.
    bilateral : bool
        Also offer each left region together with its right counterpart, as one component with
        mirrored currents.
    components : sequence | dict | None
        Further components, or a dict of them by name. Each gives its sources independent
        variances in proportion to its positive values. It can be an :class:`mne.Label`, the name
        of a structure such as ``"Left-Hippocampus"``, an array of shape (n_sources,), a source
        estimate (its mean square over time), or a nibabel image or ``Path`` in register with the
        subject's MRI, such as a thresholded fMRI map.
    split_components : bool
        Make each connected cluster of ``components`` a component of its own, so that the fit can
        switch off the clusters that the data do not support.
    subjects_dir : path-like | None
        FreeSurfer's subjects folder, to place an image or to find a structure that the source space
        does not name. None is the folder that a volume was made from, or ``SUBJECTS_DIR``.
    rng : int | numpy.random.Generator | None
        Chooses the first seed in each piece of tissue.
    %(verbose)s

    Returns
    -------
    priors : SparsePriors
        The regions, then the bilateral pairs, then the custom components.

    Notes
    -----
    A region ends where its weight falls to a tenth. A speck of tissue with under a quarter of the
    mean number of points per seed gets none. More regions are more accurate and slower, and their
    width matters little between 10 and 20 mm.
    """
    src = forward_of(src)
    check_type("src", src, (mne.SourceSpaces, mne.Forward))
    n_regions = check_number("n_regions", n_regions, 0, _MAX_REGIONS, integer=True)
    sigma = check_number("fwhm", fwhm, 1, 100, unit="mm") / 1000 / _FWHM_PER_SIGMA
    generator = check_rng(rng)
    to_mri = None
    if isinstance(src, mne.Forward):
        src, to_mri = src["src"], invert_transform(src["mri_head_t"])
    points = np.concatenate([space["rr"][space["vertno"]] for space in src]).astype(float)
    if not len(points):
        raise ValueError("The source space has no point in use. Check how it was set up.")
    if np.ptp(points, axis=0).max() > 1:
        raise ValueError("The sources span more than 1 m. Give their positions in metres.")
    in_mri = src[0]["coord_frame"] == FIFF.FIFFV_COORD_MRI
    if not in_mri and to_mri is not None:
        points, in_mri = apply_trans(to_mri, points), True
    graph = source_graph(src)

    parts: dict[str, Any] = {}
    names: list[str] = []
    mirrored = None
    if n_regions:
        seeds = spread_seeds(graph, points, n_regions, generator)
        parts["region"] = regions = grow_regions(graph, seeds, sigma)
        space = np.repeat(np.arange(len(src)), [len(s["vertno"]) for s in src])[seeds]
        vertex = np.concatenate([s["vertno"] for s in src])[seeds]
        names += [f"{s or 'Volume'} {v}" for s, v in zip(source_structures(src)[seeds], vertex)]
        if bilateral:
            on_surface = np.array([s["type"] == "surf" for s in src])[space]
            left, right = pair_seeds(points, seeds, on_surface, _PAIR_REACH).T
            if not len(left):
                warn("No region has a mirror image. Raise n_regions, or cover both hemispheres.")
            mirrored = regions[right] / 2
            parts["bilateral"] = regions[left] / 2 + mirrored
            names += [f"{names[a]} + {names[b]}" for a, b in zip(left, right)]
    if components is not None:
        custom_names, parts["custom"] = read_components(
            components, src, points if in_mri else None, subjects_dir,
            graph if split_components else None,
        )  # fmt: skip
        names += custom_names
    if not names:
        raise ValueError("There are no priors. Raise n_regions above 0, or pass components.")

    blank = {kind: sparse.csr_array(part.shape) for kind, part in parts.items()}
    priors = SparsePriors(
        sparse.csr_array(sparse.vstack(list(parts.values()))),
        np.repeat(list(parts), [part.shape[0] for part in parts.values()]),
        names,
        [space["vertno"].copy() for space in src],
        src[0].get("subject_his_id"),
        sparse.csr_array(
            sparse.vstack([mirrored if k == "bilateral" else blank[k] for k in parts])
        ),
        [int(space["np"]) for space in src],
    )
    logger.info(f"Made {priors!r}")
    return priors


def read_sparse_priors(fname: PathLike) -> SparsePriors:
    """Read priors saved by :meth:`SparsePriors.save`.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    priors : SparsePriors
        The priors.
    """
    return read_object(fname, SparsePriors)
