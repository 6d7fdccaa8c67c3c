"""A real recording with a known deep source, which an installed package ships."""

import mne
import numpy as np

from .._utils.typing import Verbose
from ..io._paths import package_folder

CREDIT = (
    "The recording is by Graichen and others (2015, PLoS ONE), and ships with the Python package "
    "spharapy (BSD-3-Clause)."
)
_SFREQ = 2048.0
# The package gives the start as 50 ms before the stimulus. The artifact puts it at this sample.
_FIRST_SAMPLE = -102
_N_STIMULI = 6000
_HIGHPASS = 2.0


@mne.verbose
def read_median_nerve(*, verbose: Verbose = None) -> mne.Evoked:
    """Read a real somatosensory average with a brainstem source, with no download.

    The right median nerve was stimulated 6,000 times, and recorded with 256 electrodes. The P14, at
    13 to 15 ms, arises in the brainstem, and the N20 and P30 in the left hand area. Reading it
    needs the ``demo`` extra.

    Parameters
    ----------
    %(verbose)s

    Returns
    -------
    evoked : mne.Evoked
        From -50 to 130 ms at 2,048 Hz, with digitised electrodes and no baseline correction. The
        stimulus leaves an artifact in the first millisecond. There is no MRI of this person.

    Notes
    -----
    The recording is by Graichen and others (2015, PLoS ONE), and ships with the package spharapy
    (BSD-3-Clause). Its files state no units or axes. They are read as microvolts and millimetres,
    with x forward and y to the left. ``nave`` is the number of stimuli, since the number of trials
    that were rejected is not known.

    Examples
    --------
    >>> evoked = ds.datasets.read_median_nerve()  # doctest: +SKIP
    >>> fit = ds.localize(evoked, 0.005, 0.12)  # doctest: +SKIP
    """
    folder = package_folder("spharapy", "The median-nerve recording") / "datasets" / "data"
    microvolts = np.loadtxt(folder / "eeg_256_channels_sep_data.csv", delimiter=",")
    forward, left, up = np.loadtxt(folder / "eeg_256_channels_vert.csv", delimiter=",").T / 1000
    # The package's list of labels is not in the order of its data, so the channels are numbered.
    names = [f"E{number + 1:03}" for number in range(len(microvolts))]
    info = mne.create_info(names, _SFREQ, "eeg")
    positions = dict(zip(names, np.c_[-left, forward, up]))
    info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))
    info = mne.Info(**(dict(info) | dict(highpass=_HIGHPASS)))
    return mne.EvokedArray(
        1e-6 * microvolts, info, _FIRST_SAMPLE / _SFREQ, "Right median nerve", _N_STIMULI
    )
