"""The figure of a head, and heads in the place of forwards."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_deepsrc as ds
from mne_deepsrc._utils.mne_private import ico_surface

from .. import tiny_head as tiny


def test_sensors_surfaces_and_structures_are_in_the_mri_frame(person_head):
    sphere = ico_surface(3)
    surfaces = [
        dict(rr=radius * sphere["rr"], tris=sphere["tris"]) for radius in (0.09, 0.08, 0.07)
    ]
    head = replace(person_head, bem=mne.bem.ConductorModel(is_sphere=False, surfs=surfaces))
    fig = ds.viz.plot_head(head, pos=(-0.012, -0.022, -0.018))
    ax = fig.axes[0]
    radii = [np.linalg.norm(c.get_paths()[0].vertices, axis=1).mean() for c in ax.collections]
    assert_allclose(np.hypot(radii, 12), [70, 80, 90], atol=1)
    # The sensors lie 100 mm from the origin of the MRI frame, and not of the head's.
    reach = np.linalg.norm(ax.lines[0].get_xydata(), axis=1)
    assert len(reach) > 3 and 95 < reach.min() and reach.max() < 100.01
    overlay = ax.images[1]
    rows, columns = np.nonzero(overlay.get_array()[..., 3])
    left, right, bottom, top = overlay.get_extent()
    shares = (np.r_[columns.mean(), rows.mean()] + 0.5) / len(overlay.get_array())
    assert_allclose([left, bottom] + shares * [right - left, top - bottom], (-22, -18), atol=2)
    names = [text.get_text() for text in fig.legends[0].texts]
    assert names == ["Inner skull", "Outer skull", "Scalp", "MEG sensors", "Deep structures"]


def test_a_spherical_head_whose_folder_is_gone(person_head, tmp_path):
    fig = ds.viz.plot_head(replace(person_head, subjects_dir=str(tmp_path)))
    assert len(fig.axes[0].images) == 1
    assert_allclose(fig.axes[0].lines[0].get_xydata(), [[0, 0]], atol=1e-3)
    with pytest.raises(TypeError, match="Make it with make_head"):
        ds.viz.plot_head(person_head.forward)


def test_a_head_stands_for_its_forward_and_its_folder(person_head, person_fit):
    fig = ds.viz.plot_estimate(person_fit.to_stc(), person_head, views="lateral")
    assert fig.axes[1].get_legend_handles_labels()[1][0] == "1  Right cortex"
    assert len(fig.axes[2].images) == 2  # the T1 and the estimate
    assert len(ds.viz.plot_deep_divisions(person_head).axes[0].images) == 2
    assert (
        "ico-1" in ds.viz.plot_patches(person_head, levels=1, views="lateral").axes[0].get_title()
    )
    options = dict(subject="a", subjects_dir=person_head.subjects_dir, src=person_head)
    ax = ds.viz.plot_tissues("aseg.mgz", pos=(-0.012, 0, 0), **options).axes[0]
    thalamus = tiny.DEEP["Left-Thalamus-Proper"][1][1:]
    assert np.linalg.norm(ax.lines[0].get_xydata() - thalamus, axis=1).min() < 3
