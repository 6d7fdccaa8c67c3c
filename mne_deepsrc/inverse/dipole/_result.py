"""Dipoles that carry their confidence ellipsoids."""

from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans
from scipy.special import chdtr

from ..._utils.tables import html_frame, make_data_frame
from ..._utils.typing import Array, PathLike, Verbose
from ...forward._geometry import check_metres, read_trans
from ...io._files import atomic_write, read_object, write_object
from ...solvers.dipole._solver import ALPHA
from ...source_space._anatomy import Segmentation, label_name, mri_to_mni

_KIND = "confidence dipole"
_ROW_FIELDS = (
    "times pos amplitude ori gof khi2 nfree pos_cov dipole_index p_value linear misfit_p_value "
    "adequate widened head_cov"
).split()
# A known position has an ellipsoid of no size. This semi-axis (m) lets it hold its own centre.
_SHORTEST = 1e-9
# No semi-axis needs to be longer (m) to cross a whole head.
_LONGEST = 0.2
# Lattice points along an axis of an ellipsoid: 20 give shares to about 1%, and 100 take 0.1 s.
_LATTICE = (20, 100)


class ConfidenceDipole(mne.Dipole):
    """An :class:`mne.Dipole` with a confidence ellipsoid and a test for each of its ``n`` rows.

    Get one from :func:`fit_dipole_confidence` or :func:`read_dipole_confidence`. Indexing,
    ``crop`` and ``copy`` keep the ellipsoids.

    Parameters
    ----------
    times, pos, amplitude, ori, gof, name, conf, khi2, nfree
        As for :class:`mne.Dipole`. With several dipoles, ``gof``, ``khi2`` and ``nfree`` are
        those of all the dipoles at that time together.
    pos_cov : array, shape (n, 3, 3)
        The covariance of each position, in m² in the head frame. For ``region="profile"``, the
        covariance that would give the same ellipsoid.
    radius : float
        The size of the ellipsoids, in standard deviations.
    region : str
        How the ellipsoids were made: ``"linear"``, ``"profile"`` or ``"patent"``.
    dipole_index : array of int, shape (n,)
        Which of the simultaneous dipoles each row is: ``dip[dip.dipole_index == 0]`` is the first.
    p_value : array, shape (n,)
        The chance that noise alone would add a dipole that explains as much.
    linear : array of bool, shape (n,)
        Whether the linear approximation holds across the ellipsoid. It is False for a dipole that
        is not needed, or that rests against the skull.
    misfit_p_value : array, shape (n,) | None
        The chance that the stated noise alone would leave a residual like this fit's. None, as in
        a file from before this test, gives NaN.
    adequate : array of bool, shape (n,) | None
        False if the residual is not the stated noise: this fit's own, allowing for the number of
        fits in the call, or those of all the fits together. None is True.
    widened : array of bool, shape (n,) | None
        Whether the ellipsoid was widened for that reason. None is False.
    head_cov : array, shape (n, 3, 3) | None
        The part of ``pos_cov`` that is due to the head model and the coregistration, whether
        stated or estimated. The rest is due to noise. None is zero.
    """

    def __init__(
        self,
        times: Array,
        pos: Array,
        amplitude: Array,
        ori: Array,
        gof: Array,
        name: str | None,
        conf: dict[str, Array],
        khi2: Array,
        nfree: Array,
        *,
        pos_cov: Array,
        radius: float,
        region: str,
        dipole_index: Array,
        p_value: Array,
        linear: Array,
        misfit_p_value: Array | None = None,
        adequate: Array | None = None,
        widened: Array | None = None,
        head_cov: Array | None = None,
    ) -> None:
        super().__init__(times, pos, amplitude, ori, gof, name, conf, khi2, nfree)
        self.pos_cov, self.radius, self.region = np.array(pos_cov), radius, region
        self.dipole_index, self.p_value = np.array(dipole_index), np.array(p_value)
        self.linear = np.array(linear)
        self.misfit_p_value = _or_full(misfit_p_value, self.linear.shape, np.nan)
        self.adequate = _or_full(adequate, self.linear.shape, True)
        self.widened = _or_full(widened, self.linear.shape, False)
        self.head_cov = _or_full(head_cov, self.pos_cov.shape, 0.0)

    def __repr__(self) -> str:
        if not len(self):
            return "<ConfidenceDipole | empty>"
        level = "" if self.region == "patent" else f"{100 * self.level:g}% "
        misfit = ""
        if not self.adequate.all():
            misfit = f", {(~self.adequate).sum()} with misfit, {self.widened.sum()} widened"
        return (
            f"<ConfidenceDipole | {len(set(self.dipole_index))} dipole(s) at "
            f"{len(set(self.times))} time(s), {self.times.min():.3f} to {self.times.max():.3f} s, "
            f"{level}{self.region} ellipsoids, median longest semi-axis "
            f"{1e3 * np.median(self.lengths[:, 0]):.1f} mm, {self.needed.sum()} of {len(self)} "
            f"needed, {self.linear.sum()} linear{misfit}>"
        )

    @property
    def level(self) -> float:
        """The probability that belongs to ``radius``."""
        return round(float(chdtr(3, self.radius**2)), 12)

    @property
    def needed(self) -> Array:
        """Whether the data need each dipole, shape (n,): its ``p_value`` is under 0.01."""
        return self.p_value < ALPHA

    @property
    def axes(self) -> Array:
        """The ellipsoids' unit axes in the head frame, shape (n, 3, 3): rows, longest first."""
        return self._ellipsoids(np.eye(4))[1]

    @property
    def lengths(self) -> Array:
        """The ellipsoids' semi-axes in metres, shape (n, 3), longest first."""
        return self._ellipsoids(np.eye(4))[2]

    @property
    def volume(self) -> Array:
        """The ellipsoids' volumes in m³, shape (n,)."""
        return 4 / 3 * np.pi * self.lengths.prod(axis=1)

    @property
    def head_share(self) -> Array:
        """The share of each position's variance that is due to the head and not to noise, (n,)."""
        total = np.einsum("nii->n", self.pos_cov)
        return np.einsum("nii->n", self.head_cov) / np.where(total > 0, total, 1.0)

    @property
    def noise_lengths(self) -> Array:
        """The semi-axes that noise alone would give, in metres, shape (n, 3), longest first."""
        variance = np.linalg.eigvalsh(self.pos_cov - self.head_cov)
        return self.radius * np.sqrt(variance[:, ::-1].clip(0))

    def _ellipsoids(self, affine: Array) -> tuple[Array, Array, Array]:
        """Return centres, axes and semi-axes after an affine map, which may stretch."""
        variance, axes = np.linalg.eigh(affine[:3, :3] @ self.pos_cov @ affine[:3, :3].T)
        lengths = self.radius * np.sqrt(variance[:, ::-1].clip(0))
        return apply_trans(affine, self.pos), axes.swapaxes(1, 2)[:, ::-1], lengths

    def contains(self, pos: Array) -> Array:
        """Tell whether a point lies inside each ellipsoid.

        Parameters
        ----------
        pos : array, shape (3,) | (n, 3)
            One point, or one for each row, in metres in the head frame.

        Returns
        -------
        inside : array of bool, shape (n,)
            The answer for each row.
        """
        pos = np.asarray(pos, float)
        if pos.shape not in ((3,), (1, 3), self.pos.shape):
            raise ValueError(f"pos must have the shape (3,) or ({len(self)}, 3), got {pos.shape}.")
        check_metres("pos", pos)
        centres, axes, lengths = self._ellipsoids(np.eye(4))
        along = np.einsum("nij,nj->ni", axes, pos - centres) / lengths.clip(_SHORTEST)
        return (along**2).sum(axis=1) <= 1

    def ellipsoids_to_mri(self, trans: mne.Transform | PathLike) -> tuple[Array, Array, Array]:
        """Get the ellipsoids in the MRI frame (surface RAS), in millimetres like ``to_mri``.

        Parameters
        ----------
        trans : mne.Transform | path-like
            The head-to-MRI transform in either direction, or ``"fsaverage"``.

        Returns
        -------
        pos : array, shape (n, 3)
            The centres, in mm.
        axes : array, shape (n, 3, 3)
            The unit axes as rows, longest first.
        lengths : array, shape (n, 3)
            The semi-axes, in mm.
        """
        return self._ellipsoids(np.diag([1e3, 1e3, 1e3, 1]) @ _head_to_mri(trans))

    def ellipsoids_to_mni(
        self, subject: str, trans: mne.Transform | PathLike, subjects_dir: PathLike | None = None
    ) -> tuple[Array, Array, Array]:
        """Get the ellipsoids in MNI305 coordinates, in millimetres like ``to_mni``.

        The Talairach transform stretches the head, so the axes and lengths change too.

        Parameters
        ----------
        subject : str
            The FreeSurfer subject.
        trans : mne.Transform | path-like
            The head-to-MRI transform in either direction, or ``"fsaverage"``.
        subjects_dir : path-like | None
            FreeSurfer's subjects folder. None is ``SUBJECTS_DIR``.

        Returns
        -------
        pos : array, shape (n, 3)
            The centres, in mm.
        axes : array, shape (n, 3, 3)
            The unit axes as rows, longest first.
        lengths : array, shape (n, 3)
            The semi-axes, in mm.
        """
        to_mni = mri_to_mni(subject, subjects_dir) @ _head_to_mri(trans)
        return self._ellipsoids(np.diag([1e3, 1e3, 1e3, 1]) @ to_mni)

    def get_structures(
        self,
        subject: str,
        trans: mne.Transform | PathLike,
        subjects_dir: PathLike | None = None,
        *,
        aseg: Any = "aseg.mgz",
    ) -> list[dict[str, float]]:
        """Find the anatomical structures that each ellipsoid overlaps.

        Parameters
        ----------
        subject : str
            The FreeSurfer subject.
        trans : mne.Transform | path-like
            The head-to-MRI transform in either direction, or ``"fsaverage"``.
        subjects_dir : path-like | None
            FreeSurfer's subjects folder. None is ``SUBJECTS_DIR``.
        aseg : str | path-like | nibabel image
            An image of FreeSurfer labels: a name in the subject's ``mri`` folder, such as
            ``"aparc+aseg.mgz"``, or any image in the subject's scanner coordinates.

        Returns
        -------
        structures : list of dict
            For each row, the share of the ellipsoid's volume in each structure, largest first.
            The shares sum to 1, with ``"Unknown"`` for what has no label. They are not
            probabilities. Semi-axes count up to 20 cm.
        """
        ellipsoids = self._ellipsoids(_head_to_mri(trans))
        segmentation = Segmentation.read(subject, subjects_dir, aseg)
        found: dict[bytes, dict[str, float]] = {}  # a fixed position repeats at every time
        out = []
        for centre, axes, lengths in zip(*ellipsoids):
            key = centre.tobytes() + lengths.tobytes()
            if key not in found:
                found[key] = _shares(segmentation, centre, axes, lengths.clip(max=_LONGEST))
            out.append(dict(found[key]))
        return out

    def _repr_html_(self) -> str:
        return html_frame(repr(self).strip("<>"), self.to_data_frame)

    def to_data_frame(self) -> Any:
        """Make a table with one row for each time and dipole.

        Returns
        -------
        table : pandas.DataFrame
            Positions in the head frame, moments, goodness of fit, ellipsoids, MNE's limits and the
            tests. Each column's name ends in its unit.
        """
        columns = dict(time_s=self.times, dipole=self.dipole_index)
        columns |= {f"{axis}_mm": 1e3 * self.pos[:, i] for i, axis in enumerate("xyz")}
        columns["amplitude_nAm"] = 1e9 * self.amplitude
        columns |= {f"ori_{axis}": self.ori[:, i] for i, axis in enumerate("xyz")}
        columns |= dict(gof_percent=self.gof, khi2=self.khi2, nfree=self.nfree)
        columns |= {f"semi_axis_{i + 1}_mm": 1e3 * self.lengths[:, i] for i in range(3)}
        columns["volume_mm3"] = 1e9 * self.volume
        columns |= {f"{key}_mm": 1e3 * self.conf[key] for key in ("depth", "long", "trans")}
        columns |= {f"{key}_nAm": 1e9 * self.conf[key] for key in ("qlong", "qtrans")}
        columns |= dict(p_value=self.p_value, needed=self.needed, linear=self.linear)
        columns |= dict(adequate=self.adequate, widened=self.widened)
        columns["head_percent"] = 100 * self.head_share
        if not np.isnan(self.misfit_p_value).all():
            columns["misfit_p_value"] = self.misfit_p_value
        return make_data_frame(columns)

    def _state(self, rows: Any = slice(None)) -> dict[str, Any]:
        """Return the constructor's arguments for some rows. Their names are the file format."""
        state = {name: getattr(self, name)[rows] for name in _ROW_FIELDS}
        conf = {key: values[rows] for key, values in self.conf.items()}
        return state | dict(name=self.name, conf=conf, radius=self.radius, region=self.region)

    def __getitem__(self, item: Any) -> "ConfidenceDipole":
        """Get rows by an index, a slice, or an array of indices or booleans."""
        return ConfidenceDipole(**self._state(np.atleast_1d(np.arange(len(self))[item])))

    @mne.verbose
    def crop(
        self,
        tmin: float | None = None,
        tmax: float | None = None,
        include_tmax: bool = True,
        verbose: Verbose = None,
    ) -> "ConfidenceDipole":
        """Keep the rows of a time interval, in place.

        Parameters
        ----------
        tmin, tmax : float | None
            The first and last time, in seconds. None is that end.
        include_tmax : bool
            Whether to keep ``tmax`` itself.
        %(verbose)s

        Returns
        -------
        self : ConfidenceDipole
            The cropped dipoles.
        """
        # MNE infers the sampling rate from the times, so it must see each time once.
        once = super().__getitem__(np.unique(self.times, return_index=True)[1])
        kept = once.crop(tmin, tmax, include_tmax).times
        self.__dict__ = self[np.isin(self.times, kept)].__dict__
        return self

    @mne.verbose
    def save(self, fname: PathLike, overwrite: bool = False, *, verbose: Verbose = None) -> None:
        """Save to a file, whose ending chooses the format. A failed write spares an old file.

        Parameters
        ----------
        fname : path-like
            ``.h5`` or ``.hdf5`` keeps everything, for :func:`read_dipole_confidence`. ``.dip`` and
            ``.bdip`` are for :func:`mne.read_dipole` and Xfit: they keep the limits and volumes,
            but not the axes or the tests.
        overwrite : bool
            Whether to replace an existing file.
        %(verbose)s
        """
        ending = Path(fname).suffix
        if ending in (".h5", ".hdf5"):
            write_object(fname, _KIND, self._state(), overwrite)
        elif ending in (".dip", ".bdip"):
            with atomic_write(fname, overwrite) as scratch:
                super().save(scratch)
        else:
            raise ValueError(f"fname must end in .h5, .hdf5, .dip or .bdip, got {str(fname)!r}.")


def read_dipole_confidence(fname: PathLike) -> ConfidenceDipole:
    """Read dipoles and their ellipsoids from an HDF5 file.

    Parameters
    ----------
    fname : path-like
        A file that :meth:`ConfidenceDipole.save` wrote with the ending ``.h5``.

    Returns
    -------
    dip : ConfidenceDipole
        The dipoles.
    """
    if Path(fname).suffix in (".dip", ".bdip"):
        raise ValueError(f"{fname} cannot hold ellipsoids. Read it with mne.read_dipole.")
    return ConfidenceDipole(**read_object(fname, _KIND))


def _or_full(values: Array | None, shape: tuple[int, ...], default: float | bool) -> Array:
    return np.full(shape, default) if values is None else np.array(values)


def _head_to_mri(trans: Any) -> Array:
    if trans is None:
        raise ValueError('trans is needed to reach the MRI frame. For a template, use "fsaverage".')
    return np.linalg.inv(read_trans(trans)["trans"])


def _shares(
    segmentation: Segmentation, centre: Array, axes: Array, lengths: Array
) -> dict[str, float]:
    """Count the labels on a lattice in an ellipsoid, with two points to a voxel if it can."""
    counts = np.ceil(4 * lengths / np.cbrt(segmentation.voxel_volume)).clip(*_LATTICE).astype(int)
    ball = (np.indices(counts).reshape(3, -1).T + 0.5) * 2 / counts - 1
    ball = ball[(ball**2).sum(axis=1) <= 1]
    labels, hits = np.unique(segmentation.at(centre + (ball * lengths) @ axes), return_counts=True)
    return {label_name(int(labels[i])): float(hits[i] / len(ball)) for i in np.argsort(-hits)}
