"""The result of a fit with multiple sparse priors."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans
from mne.utils import logger

from ..._utils.checks import check_size
from ..._utils.tables import make_data_frame
from ..._utils.typing import Array, PathLike
from ...io._files import Saveable, read_object
from ...source_space._gray_matter import complete_structures
from ..common._estimate import SourceLayout
from ._priors import SparsePriors

#: Data count as the same within this share, which allows for single-precision files.
_SAME_DATA = 1e-5
#: 4 GB of currents, which the estimate then copies.
_MAX_VALUES = 500_000_000


@dataclass(repr=False, eq=False)
class SparsePriorsFit(Saveable, kind="sparse-priors fit"):
    """Currents and model evidence, from :func:`fit_sparse_priors`.

    Attributes
    ----------
    free_energy : float
        The approximate log evidence in nats: ``log_likelihood - complexity``. Only differences
        between fits of the same data mean anything; see :func:`compare_models`.
    log_likelihood : float
        The log marginal likelihood of the whitened modes at the fitted hyperparameters.
    complexity : float
        The price of the fitted hyperparameters, in nats.
    hyperparameters : array, shape (n_components,)
        The prior variance of each component of ``priors`` in one temporal mode, in (Am)², for
        each free direction. It is zero for a component that is switched off.
    noise_hyperparameters : dict
        The noise variance in one temporal mode for each channel type and each of
        ``noise_components``, as a multiple of its covariance over ``nave``. Without
        ``noise_cov``, that covariance is :func:`mne.make_ad_hoc_cov`.
    posterior_variance : array, shape (n_sources,)
        The variance of each source's current in (Am)², summed over directions and averaged over
        time. It takes the hyperparameters as known.
    explained_variance : float
        The share of the whitened data's variance that the currents explain, from 0 to 1.
    converged : bool
        Whether the search ended before ``max_iter``.
    n_iter : int
        The ReML steps of all stages together.
    method : str
        The search that was asked for.
    temporal_modes : array, shape (n_temporal_modes, n_times)
        Orthonormal time courses, of which all currents are mixtures.
    n_spatial_modes : int
        The number of whitened sensor dimensions that were fitted.
    times : array, shape (n_times,)
        The times, in s.
    priors : SparsePriors
        The components that ``hyperparameters`` weigh.
    head_error : float
        The error of the head model, relative to the EEG, that the currents allow for. It is 0 if
        none was found or stated. One that was found does not enter the free energy.
    """

    free_energy: float
    log_likelihood: float
    complexity: float
    hyperparameters: Array
    noise_hyperparameters: dict[str, float]
    posterior_variance: Array
    explained_variance: float
    converged: bool
    n_iter: int
    method: str
    temporal_modes: Array
    n_spatial_modes: int
    times: Array
    priors: SparsePriors
    _sfreq: float
    _layout: SourceLayout
    _currents: Array  # (n_sources, 3, n_temporal_modes), in Am along the head's axes
    _structures: list[str]  # for each source; "" if its source space does not say
    _subjects_dir: str | None
    _ch_names: list[str]
    _fingerprint: dict[str, Array]
    head_error: float = 0.0

    def __repr__(self) -> str:
        error = f"head error {self.head_error:.0%}, " if self.head_error else ""
        return (
            f"<SparsePriorsFit | free energy {self.free_energy:.1f}, "
            f"{np.count_nonzero(self.hyperparameters)} of {len(self.priors)} components on, "
            f"{self.n_spatial_modes} x {len(self.temporal_modes)} modes, {error}"
            f"{self.explained_variance:.1%} explained{'' if self.converged else ', not converged'}>"
        )

    def to_stc(self, *, pick_ori: str | None = None) -> mne.SourceEstimate:
        """Return the posterior mean currents.

        Parameters
        ----------
        pick_ori : None | "normal" | "vector"
            Magnitudes, signed currents along a surface's normals, or vectors in the head frame.

        Returns
        -------
        stc : mne.SourceEstimate | mne.VolSourceEstimate | mne.MixedSourceEstimate
            In Am, on the forward's whole source space; the vector class for ``"vector"``.
        """
        points = np.flatnonzero(self._currents.any(axis=(1, 2)))
        check_size(
            "The number of current values", 3.0 * len(points) * len(self.times), _MAX_VALUES,
            "Crop or decimate the data.",
        )  # fmt: skip
        currents = np.tensordot(self._currents[points], self.temporal_modes, 1)
        tmin, tstep = self.times[0], 1 / self._sfreq
        return self._layout.make_estimate(points, currents, tmin, tstep, pick_ori)

    def to_data_frame(self, *, aseg: Any = None, subjects_dir: PathLike | None = None) -> Any:
        """Summarise the currents by structure.

        A current in a structure is no proof of a source there. To test one, compare the free
        energy with that of priors that leave the structure out.

        Parameters
        ----------
        aseg : path-like | nibabel image | None
            Names the sources whose source space does not, such as those of a plain volume or of
            a gray-matter space read from FIF. None uses the subject's ``aseg.mgz`` if it can be
            found, and otherwise calls them ``"Volume"``.
        subjects_dir : path-like | None
            FreeSurfer's subjects folder. None is the folder that the volume was made from, or
            the ``SUBJECTS_DIR`` setting.

        Returns
        -------
        table : pandas.DataFrame
            One row for each structure, strongest first: ``structure``, ``n_sources``, ``share``
            of the squared current, and for the source with the most, ``peak_amplitude`` (Am),
            ``peak_time`` (s) and ``x``, ``y``, ``z`` (m, head frame). The last four are NaN for a
            silent structure.
        """
        power = np.sum(self._currents**2, axis=(1, 2))
        names, member = np.unique(self._name_sources(aseg, subjects_dir), return_inverse=True)
        shares, amplitudes = np.zeros((2, len(names)))
        places = np.full((len(names), 4), np.nan)
        for row in np.unique(member[power > 0]):
            own = power * (member == row)
            course = np.linalg.norm(self._currents[own.argmax()] @ self.temporal_modes, axis=0)
            shares[row], amplitudes[row] = own.sum() / power.sum(), course.max()
            places[row] = self.times[course.argmax()], *self._layout.positions[own.argmax()]
        columns = dict(
            structure=names, n_sources=np.bincount(member), share=shares, peak_amplitude=amplitudes
        ) | dict(zip(("peak_time", "x", "y", "z"), places.T))
        order = np.argsort(-shares, kind="stable")
        return make_data_frame({name: values[order] for name, values in columns.items()})

    def _name_sources(self, aseg: Any, subjects_dir: PathLike | None) -> Array:
        names, layout = np.array(self._structures), self._layout
        if "" not in names:
            return names
        points = apply_trans(np.linalg.inv(layout.mri_head_t), layout.positions)
        folder = subjects_dir or self._subjects_dir
        image = "aseg.mgz" if aseg is None else aseg
        try:
            return complete_structures(names, points, layout.subject, folder, image)
        except (FileNotFoundError, ValueError):
            if aseg is not None or subjects_dir is not None:
                raise
        logger.info("No segmentation was found. Pass aseg or subjects_dir to name the structures.")
        return np.where(names == "", "Volume", names)

    def _difference(self, other: "SparsePriorsFit") -> str | None:
        """Say how the data of two fits differ, if they do."""
        if self._ch_names != other._ch_names:
            return "their channels differ. Give every forward and covariance the same good channels"
        for key, ours in self._fingerprint.items():
            theirs = other._fingerprint[key]
            if ours.shape == theirs.shape and (
                np.linalg.norm(ours - theirs) <= _SAME_DATA * np.linalg.norm(ours)
            ):
                continue
            if key in ("channels", "samples"):
                return (
                    "their data, nave, projectors or noise covariances differ. Fit the same Evoked "
                    "with the same noise_cov and rank"
                )
            return (
                "their modes differ. Use the same n_temporal_modes and n_spatial_modes, and with "
                "n_spatial_modes the same reference_fwd"
            )
        return None


def read_sparse_priors_fit(fname: PathLike) -> SparsePriorsFit:
    """Read a fit saved by :meth:`SparsePriorsFit.save`.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    fit : SparsePriorsFit
        The fit.
    """
    return read_object(fname, SparsePriorsFit)
