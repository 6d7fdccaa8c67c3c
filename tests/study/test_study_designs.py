"""Contrasts and regression from a study, its folder and its command."""

import pickle
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mne_deepsrc as ds
from mne_deepsrc.commands._main import main
from mne_deepsrc.study._participants import read_participants

from .. import tiny_head as tiny

THALAMUS = "Left-Thalamus-Proper"
PEOPLE = [f"sub-{n:02}" for n in range(1, 9)]
GROUPS = ["patient", "control"] * 3 + ["control"] * 2
AGES = [60, 30, 66, 20, 72, 26, 34, 24]
QUICK = dict(n_permutations=200, rng=0)

# MNE's own reader of metadata calls pandas in a way that pandas 3.1 deprecates.
pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword in DataFrame.set_index")


def write_people(folder, info, wave, noise):
    """The current in nAm is half the age, 15 more in "attend", and rises by 8 a unit of speed."""
    events = np.c_[100 * np.arange(20), np.zeros(20, int), np.tile([1, 2], 10)]
    for seed, (name, age) in enumerate(zip(PEOPLE, AGES)):
        rng = np.random.default_rng(seed)
        for number in (1, 2) if name == PEOPLE[0] else (1,):
            speed = np.linspace(-1, 1, 10).repeat(2)
            currents = age / 2 + 15 * (events[:, 2] == 1) + 8 * speed
            data = currents[:, None, None] * wave + rng.normal(0, noise, (20, *wave.shape))
            epochs = mne.EpochsArray(data, info, events, tiny.TIMES[0], dict(attend=1, ignore=2))
            epochs.metadata = pd.DataFrame(dict(speed=speed))
            epochs.save(folder / f"{name}_run-{number}_epo.fif")
    table = pd.DataFrame(dict(participant_id=PEOPLE, group=GROUPS, age=AGES))
    table.to_csv(folder / "participants.tsv", sep="\t", index=False)


@pytest.fixture(scope="module")
def listed(tiny_subjects, tmp_path_factory):
    folder = tmp_path_factory.mktemp("people")
    evoked = tiny.simulate(tiny.DEEP[THALAMUS][1], moment=1)
    write_people(folder, evoked.info, 1e-9 * evoked.data, 2e-14)
    ds.write_division_forward(folder / "fwd.h5", tiny.make_forward(tiny_subjects, "a")[1])
    return [
        ds.Recording(name, condition, sorted(folder.glob(f"{name}*")), fwd=folder / "fwd.h5")
        for name in PEOPLE
        for condition in ("attend", "ignore")
    ]


@pytest.fixture(scope="module")
def saved(listed, tmp_path_factory):
    return ds.read(ds.run_study(listed, tmp_path_factory.mktemp("designs"), tmax=0.12).folder)


def peak(contrast):
    assert contrast.deep_structures == [THALAMUS]
    course = 1e9 * contrast.difference[:, 0].mean(axis=0)
    return course[np.abs(course).argmax()]


def test_a_paired_contrast_is_that_of_the_epochs(saved, listed, tmp_path):
    contrast = saved.contrast_conditions("ignore", "attend", **QUICK)
    assert peak(contrast) == pytest.approx(-15, rel=0.15) and contrast.subjects == PEOPLE
    assert "larger in attend" in contrast.summary() and "over 8 people" in contrast.summary()
    epochs = [mne.concatenate_epochs(list(map(mne.read_epochs, r.data))) for r in listed[::2]]
    sides = [[own[name] for own in epochs] for name in ("ignore", "attend")]
    direct = ds.contrast_conditions(*sides, ds.read(listed[0].fwd), tmax=0.12, **QUICK)
    assert_allclose(contrast.difference, direct.difference, atol=1e-11)
    contrast.save(tmp_path / "contrast.h5")
    assert ds.read(tmp_path / "contrast.h5").summary() == contrast.summary()
    legend = ds.viz.plot_contrast(contrast).axes[0].get_legend()
    assert legend.get_texts()[1].get_text() == "ignore \N{MINUS SIGN} attend"


def test_groups_come_from_the_participants_table(saved):
    options = dict(paired=False, by="group", condition="ignore", tmin=0.02, n_permutations=1000)
    contrast = saved.contrast_conditions("patient", "control", **options, rng=0)
    assert peak(contrast) == pytest.approx(19.6, rel=0.15)
    assert contrast.times[[0, -1]] == pytest.approx([0.02, 0.12])
    assert contrast.summary().startswith("Contrast of patient and control in ignore")


def test_regression_over_people_and_over_their_trials(saved):
    table = dict(name=range(1, 9), years=[np.nan, *AGES[1:]])
    with pytest.warns(RuntimeWarning, match="have no years: sub-01"):
        ages = saved.regress_sources("years", condition="attend", participants=table, **QUICK)
    assert peak(ages) == pytest.approx(0.5, rel=0.15) and ages.subjects == PEOPLE[1:]
    speeds = saved.regress_sources("speed", condition="attend", **QUICK)
    assert peak(speeds) == pytest.approx(8, rel=0.15)


def test_conditions_of_different_people_as_objects_and_with_a_failure(listed, tmp_path):
    cov = mne.make_ad_hoc_cov(tiny.make_sensors()[0], 2e-14)
    own = [
        replace(r, condition=group, event="ignore", data=list(map(mne.read_epochs, r.data)))
        for r, group in zip(listed[::2], GROUPS)
    ]
    own = [replace(r, noise_cov=cov) for r in own]
    own.append(ds.Recording("lost", "patient", tmp_path / "gone-ave.fif"))
    study = ds.run_study(own, tmp_path, on_failure="ignore")
    with pytest.warns(RuntimeWarning, match="subjects that failed: lost"):
        contrast = study.contrast_conditions("control", "patient", paired=False, rng=0)
        with pytest.raises(ValueError, match="Nobody has both"):
            study.contrast_conditions("control", "patient")
    assert peak(contrast) == pytest.approx(-19.6, rel=0.15)
    for copy in (ds.read(tmp_path), pickle.loads(pickle.dumps(study))):
        with pytest.raises(ValueError, match="given objects and not files"):
            copy.contrast_conditions("control", "patient", paired=False)


def test_refusals(saved):
    groups = dict(paired=False, by="group", condition="attend")
    for names, options, message in [
        (("attend", "attend"), {}, "two different ones"),
        (("patient", "control"), {}, "pass paired=False and their column as by"),
        (("attend", "ignore"), dict(paired=False), "not independent groups"),
        (("attend", "ignore"), dict(alpha=0.001), "Give at least 11"),
        (("attend", "ignore"), dict(tmax=200), "sub-01: .*Give times in seconds"),
        (("patient", "control"), dict(by="group"), "Pass paired=False"),
        (("patient", "control"), groups | dict(condition=None), "Give condition="),
        (("patient", "control"), groups | dict(by="grup"), "Did you mean 'group'"),
        (("patients", "control"), groups, "Did you mean 'patient'"),
    ]:
        with pytest.raises(ValueError, match=message):
            saved.contrast_conditions(*names, **options)
    for variable, message in dict(group="is no number", sped="'speed'", ag="'age'").items():
        with pytest.raises(ValueError, match=message):
            saved.regress_sources(variable, condition="attend")


def test_tables_as_people_save_them(listed, tmp_path):
    path, expected = tmp_path / "people.csv", dict(age={"sub-01": "30"})
    path.write_text("age;participant_id\r\n30;1\r\nn/a;2\r\n\r\n", encoding="utf-8-sig")
    frame = pd.DataFrame(dict(age=[30, np.nan]), index=PEOPLE[:2])
    for given in (path, frame, frame.reset_index()):
        assert read_participants(given, listed) == expected
    for text, message in {"": "two or more", "a,b\n1,2\n1,3": "twice", "a,b\nx,2": "has x"}.items():
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            read_participants(path, listed)


def test_the_command_refuses_a_test_before_it_fits(listed, tmp_path, capsys):
    command = ["study", str(listed[0].fwd.parent), str(tmp_path / "out")]
    for options, message in {
        "--contrast attend ignor": "'attend', 'ignore'; got 'ignor'",
        "--groups group patient healthy": "Nobody's group is 'healthy'",
        "--regress agee": "Did you mean 'age'",
        "--regress age --participants gone.tsv": "no participants table",
        "--regress age --band 8 12": "fits a rhythm",
    }.items():
        assert main([*command, *options.split()]) == 1
        assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_command_runs_each_design(own_data_folder, bem, tmp_path, capsys):
    info = ds.datasets.make_template_info(meg=None, sfreq=200.0)
    wave = 1e-9 * np.exp(-(((tiny.TIMES - 0.06) / 0.015) ** 2))
    source = ds.DeepSource(wave, pos=(-0.0123, -0.0187, 0.0064), ori=(0, 0.8, 0.6))
    clean = ds.simulate_sources(info, "fsaverage", bem, [source], tmin=tiny.TIMES[0])[0]
    write_people(tmp_path, info, clean.data, 2e-7)
    out = tmp_path / "out"
    options = "--contrast attend ignore --groups group patient control --regress age"
    command = ["study", str(tmp_path), str(out), "--structures", "Left-Thalamus"]
    info.get_montage().save(tmp_path / "cap-dig.fif")
    assert main([*command, *options.split(), "--montage", str(tmp_path / "cap-dig.fif")]) == 0
    said, page = capsys.readouterr().out, (out / "report.html").read_text(encoding="utf-8")
    files = sorted((out / "contrasts").glob("*.h5"))
    assert len(files) == 5 and files[0].stem == "contrast-of-attend-and-ignore"
    assert ds.read(files[0]).deep_structures == [THALAMUS]
    for path in files:
        contrast = ds.read(path)
        assert contrast.summary() in said and contrast.summary() in page
        table = pd.read_csv(path.with_suffix(".csv"))
        pd.testing.assert_frame_equal(table, contrast.to_data_frame())
        assert path.with_suffix(".png").is_file()
    again = ds.read(out).regress_sources("age", condition="ignore", rng=0)
    assert_allclose(again.difference, contrast.difference)
    ds.read(out).write_report(tmp_path / "again.html", contrasts=[contrast])
    assert contrast.summary() in (tmp_path / "again.html").read_text(encoding="utf-8")
