"""The deep part of an estimate as one volume, which is what several of MNE's tools need."""

from copy import deepcopy
from typing import TypeAlias, get_args

import mne
import numpy as np

from .._utils.checks import check_type
from ..source_space._part import KEY
from ..source_space._volume import Grid, make_interpolator

Estimate: TypeAlias = (
    mne.MixedSourceEstimate
    | mne.MixedVectorSourceEstimate
    | mne.VolSourceEstimate
    | mne.VolVectorSourceEstimate
)


def merge_volume_spaces(
    stc: Estimate, src: mne.SourceSpaces
) -> tuple[mne.VolSourceEstimate | mne.VolVectorSourceEstimate, mne.SourceSpaces]:
    """Join the deep structures of an estimate into one volume, on the subject's whole MRI.

    :func:`mne.extract_label_time_course` with an atlas and :func:`mne.spatial_src_adjacency` work
    on one volume space, and not on one for each structure.

    Parameters
    ----------
    stc : mne.MixedSourceEstimate | mne.VolSourceEstimate
        The estimate, or its vector form. Its cortex is left out.
    src : mne.SourceSpaces
        Its source space, such as ``fwd["src"]``.

    Returns
    -------
    stc : mne.VolSourceEstimate
        The deep currents, or their vector form.
    src : mne.SourceSpaces
        Their one volume space, in the frame of ``src``.
    """
    check_type("stc", stc, get_args(Estimate), "It needs a volume part.")
    check_type("src", src, mne.SourceSpaces, 'Pass fwd["src"].')
    if isinstance(stc, mne.MixedSourceEstimate | mne.MixedVectorSourceEstimate):
        stc = stc.volume()
    spaces = [space for space in src if space["type"] == "vol"]
    if len(spaces) != len(stc.vertices) or not all(
        np.array_equal(space["vertno"], own) for space, own in zip(spaces, stc.vertices)
    ):
        raise ValueError('stc and src have other points. Pass the fwd["src"] of the estimate.')
    merged = deepcopy({key: spaces[0][key] for key in spaces[0].keys() - {"interpolator", KEY}})
    to_mri = merged["src_mri_t"]["trans"]
    nodes, rows = np.unique(np.concatenate(stc.vertices), return_index=True)
    one_grid = all(np.allclose(space["src_mri_t"]["trans"], to_mri) for space in spaces)
    if not one_grid or len(nodes) < len(stc.data):
        raise ValueError("The volumes overlap or lie on several grids. Set them up in one call.")
    merged.update(
        seg_name="Deep", vertno=nodes, nuse=len(nodes), inuse=np.isin(range(merged["np"]), nodes)
    )
    if "vox_mri_t" in merged:
        grid = Grid(to_mri[0, 0], to_mri[:3, 3], tuple(merged["shape"]))
        shape = tuple(merged[f"mri_{side}"] for side in ("width", "height", "depth"))
        merged["interpolator"] = make_interpolator(grid, nodes, merged["vox_mri_t"]["trans"], shape)
    joined = type(stc)(stc.data[rows], [nodes.copy()], stc.tmin, stc.tstep, stc.subject)
    return joined, mne.SourceSpaces([merged])
