"""Time courses of structures, against dipoles whose fields MNE computed."""

import mne
import numpy as np
import pytest

import mne_deepsrc as ds

from .. import tiny_head as tiny

THALAMUS = "Left-Thalamus-Proper"


def peak(filters, evoked):
    return 1e9 * np.abs(filters.apply(evoked).get_data(THALAMUS)).max()


def test_a_known_current_is_read_and_the_cortex_is_suppressed(operator, record):
    sources = dict(thalamus=(20, 0.05), near=(50, 0.1))
    evoked = record(0, **sources)
    fit = ds.fit_hierarchical_sp(evoked, operator())
    options = dict(structures="Left-Thalamus", ori=np.cross((-12, -22, -18), (0, 1, 0)))
    plain = ds.make_structure_filter(evoked, operator(), **options)
    fitted = ds.make_structure_filter(evoked, operator(), fit=fit, **options)
    adaptive = ds.make_structure_filter(record(1, n_epochs=60, **sources), operator(), **options)
    cortex = record(2, near=(5000, 0.1))
    for filters in (fitted, adaptive):
        course = 1e9 * filters.apply(evoked).data[0]
        assert course[np.abs(tiny.TIMES - 0.05).argmin()] == pytest.approx(20, rel=0.2)
        assert peak(filters, cortex) < peak(plain, cortex) / 2


def test_the_cross_talk_is_what_a_simulated_patch_reads(operator, record, tiny_subjects):
    evoked = record(0, thalamus=(30, 0.05))
    fit = ds.fit_hierarchical_sp(evoked, operator())
    own = ds.compute_cross_talk(fit, operator(), info=evoked.info)
    np.testing.assert_allclose(
        own.apply(evoked).data[0], fit.get_time_courses(by="structure")[THALAMUS], atol=1e-15
    )
    lowered = ds.make_structure_filter(evoked, operator(), structures=THALAMUS)
    assert lowered.cross_talk[THALAMUS][1] < own.cross_talk[THALAMUS][1] / 2
    leaks = own.get_cross_talk_map(THALAMUS).data[:, 0]
    assert not leaks[fit.divisions.deep_points].any()
    patches = fit.divisions.select("cortex")
    mapped = fit.divisions.mean_over_points(leaks)[patches]
    worst = patches[mapped.argmax()]
    source = ds.CorticalSource([1e-9], pos=fit.divisions.centroid[worst], area=150)
    sphere = tiny.make_sensors()[2]
    patch, _ = ds.simulate_sources(
        evoked.info, tiny.TRANS, sphere, [source], subject="a", subjects_dir=tiny_subjects
    )
    assert peak(own, patch) == pytest.approx(mapped.max(), rel=0.3)


def test_each_kind_of_data_keeps_its_kind(operator, record):
    epochs = record(0, n_epochs=30, thalamus=(30, 0.05))
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info, first_samp=100)
    raw.set_annotations(mne.Annotations([1.0], [0.1], ["bad blink"], ch_names=[["MAG 000"]]))
    filters = ds.make_structure_filter(raw, operator())
    trials = filters.apply(epochs)
    continuous = filters.apply(raw)
    assert trials.ch_names == [THALAMUS, "Right-Putamen"]
    np.testing.assert_array_equal(trials.events, epochs.events)
    np.testing.assert_allclose(continuous.get_data(), np.hstack(trials.get_data()), atol=1e-18)
    np.testing.assert_allclose(continuous.annotations.onset, raw.annotations.onset)
    average = filters.apply(epochs.average()).data
    np.testing.assert_allclose(average, trials.get_data().mean(axis=0), atol=1e-18)
    scatter = trials.get_data()[:, 0].std(axis=0, ddof=1).mean()
    assert scatter == pytest.approx(filters.noise[THALAMUS], rel=0.15)
    for options, message in [
        (dict(structures="Thalamos"), "Did you mean"),
        (dict(ori=(0, 0, 0)), "must be a direction"),
        (dict(data_cov="empirical"), "data_cov must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            ds.make_structure_filter(raw, operator(), **options)
