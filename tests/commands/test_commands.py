"""The command line, as a user runs it."""

import io
import re
import subprocess
import sys

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_deepsrc as ds
from mne_deepsrc.commands._data import read_data
from mne_deepsrc.commands._main import main
from mne_deepsrc.commands._parser import make_parser

DIPOLE = np.array([-0.041, -0.024, 0.051])  # in the MRI frame
NAME = "=<i>left & early"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch, own_data_folder):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def files(tmp_path_factory, info, bem, noise_cov):
    """Two averages of one dipole with an offset, made by MNE's own forward."""
    folder = tmp_path_factory.mktemp("données de test")
    picks = mne.pick_types(info, meg="mag", eeg=True)[::2]
    info = mne.pick_info(info, picks)
    cov = mne.pick_channels_cov(noise_cov, info.ch_names)
    src = mne.setup_volume_source_space(pos=dict(rr=DIPOLE[None], nn=[[0, 1.0, 0]]))
    field = mne.make_forward_solution(info, "fsaverage", src, bem)["sol"]["data"][:, 1:2]
    course = 60e-9 * np.exp(-0.5 * ((np.arange(-100, 100) - 40) / 10) ** 2)
    rng, evokeds = np.random.default_rng(0), []
    mixer = np.linalg.cholesky(cov.data + 1e-6 * np.diag(np.diag(cov.data)))
    for name, nave in ((NAME, 100), ("right", 300)):
        evoked = mne.EvokedArray(field * (course + 30e-9), info, -0.1, name, nave)
        evoked.data += mixer @ rng.normal(size=evoked.data.shape) / np.sqrt(nave)
        evokeds.append(evoked)
    mne.write_evokeds(folder / "two-ave.fif", evokeds)
    cov.save(folder / "noise-cov.fif")
    whole = (folder / "two-ave.fif").read_bytes()
    (folder / "cut-ave.fif").write_bytes(whole[: 3 * len(whole) // 4])
    return folder


@pytest.fixture
def localize(files, subject, subjects_dir):
    def command(*more):
        inputs = ["--evoked", files / "two-ave.fif", "--cov", files / "noise-cov.fif"]
        head = ["--trans", "fsaverage", "--subject", subject, "--subjects-dir", subjects_dir]
        return [str(word) for word in ("localize", *inputs, *head, *more)]

    return command


def test_help_is_quick_and_the_module_runs():
    command = [sys.executable, "-X", "importtime", "-m", "mne_deepsrc", "localize", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--evoked" in result.stdout and " numpy" not in result.stderr


@pytest.mark.slow
def test_demo(subjects_dir, hierarchy, division_forward, tmp_path, capsys, monkeypatch):
    # The session has made these two already, from the same arguments.
    monkeypatch.setattr(ds, "setup_hierarchical_source_space", lambda *_: hierarchy)
    monkeypatch.setattr(ds, "make_division_forward", lambda *_: division_forward)
    (tmp_path / "deepsrc-demo.html").write_text("mine")
    assert main(["demo", "--subjects-dir", str(subjects_dir)]) == 0
    out, err = capsys.readouterr()
    found = re.findall(r"^found +(\w+ \w+) .* ([\d.]+) mm$", out, re.MULTILINE)
    assert [name for name, _ in found] == ["Left cortex", "Left thalamus"]
    assert all(float(error) < 10 for _, error in found) and "extra" not in out and not err
    assert (tmp_path / "deepsrc-demo.html").read_text() == "mine"
    page = (tmp_path / "deepsrc-demo-2.html").read_text(encoding="utf-8")
    assert page.count("figure-img img-fluid") == 8 and "Found beside true" in page
    assert not re.search(r'<(script|img|link)[^>]* (src|href)="http', page)


@pytest.mark.slow
def test_localize(localize, tmp_path, capsys):
    options = "--channels mag --ico 2 --structures Left-Thalamus --tmax 0.08 --vector --out é"
    options += " --validate 3"
    assert main(localize("--condition", NAME, "1", *options.split())) == 0
    out, err = capsys.readouterr()
    assert "Trials: 400" in out and "the template's BEM" in out and not err
    endings = ["fit.h5", "report.html", "src.fif.gz", "stc.h5", "validation.h5"]
    assert "3 surrogates" in out and ds.read(tmp_path / "é-validation.h5").n_draws == 3
    assert sorted(path.name for path in tmp_path.iterdir()) == [f"é-{end}" for end in endings]
    fit = ds.read_hierarchical_fit("é-fit.h5")
    assert not fit.deep_structures and fit.times[[0, -1]] == pytest.approx([0, 0.08], abs=1e-6)
    stc, src = mne.read_source_estimate("é-stc.h5"), mne.read_source_spaces("é-src.fif.gz")
    assert isinstance(stc, mne.MixedVectorSourceEstimate)
    points = np.concatenate([space["rr"][space["vertno"]] for space in src])
    assert_allclose(points, fit.divisions.positions, atol=1e-6)
    power = (stc.data**2).sum(axis=(1, 2))
    assert np.linalg.norm(power @ points / power.sum() - DIPOLE) < 0.01
    page = (tmp_path / "é-report.html").read_text(encoding="utf-8")
    assert "=&lt;i&gt;left &amp; early" in page and "<i>left" not in page


@pytest.mark.parametrize(
    ("words", "weights", "nave"),
    [([], (0.25, 0.75), 400), (["--weights", "1", "-1"], (1, -1), 75)],
)
def test_average_baseline_and_window(localize, files, words, weights, nave):
    args = localize("--condition", "0", "right", "--baseline", "none", "-0.05", *words)
    prepared = read_data(make_parser().parse_args([*args, "--tmin", "0.01", "--tmax", "0.02"]))
    evoked = prepared.evoked.crop(prepared.tmin, prepared.tmax)
    data = sum(w * e.data for w, e in zip(weights, mne.read_evokeds(files / "two-ave.fif")))
    assert_allclose(evoked.data, (data - data[:, :51].mean(axis=1, keepdims=True))[:, 110:121])
    assert evoked.nave == pytest.approx(nave)


def test_filter_and_default_baseline(localize):
    def prepare(*words):
        args = localize("--condition", "1", "--channels", "eeg", *words)
        return read_data(make_parser().parse_args(args)).evoked.data

    assert_allclose(prepare()[:, :101].mean(axis=1), 0, atol=1e-15)
    assert np.abs(prepare("--no-baseline")[:, :101].mean(axis=1)).max() > 1e-6
    assert np.diff(prepare("--lowpass", "100")).std() < 0.3 * np.diff(prepare()).std()


@pytest.fixture(scope="module")
def epochs_file(files):
    """Sixty trials of the electrodes, of which the two "left" kinds hold the dipole."""
    evoked = mne.read_evokeds(files / "two-ave.fif", 1, baseline=(None, 0)).pick("eeg")
    events = np.column_stack([1000 * np.arange(60), np.zeros(60, int), 1 + np.arange(60) % 3])
    data = np.random.default_rng(1).normal(0, 1e-6, (60, *evoked.data.shape))
    course = np.exp(-0.5 * ((evoked.times - 0.04) / 0.01) ** 2)
    data[events[:, 2] < 3] += np.outer(evoked.data @ course / (course @ course), course)
    kinds = {"tone/left": 1, "flash/left": 2, "right": 3}
    epochs = mne.EpochsArray(data, evoked.info, events, evoked.times[0], kinds)
    epochs.save(files / "trials-epo.fif")
    return files / "trials-epo.fif"


@pytest.mark.slow
def test_one_file_of_epochs_is_enough(epochs_file, subjects_dir, tmp_path, capsys):
    options = "--condition left --structures Left-Thalamus --tmax 0.08 --ico 2 --subjects-dir"
    assert main(["localize", str(epochs_file), *options.split(), str(subjects_dir)]) == 0
    out, err = capsys.readouterr()
    assert "Trials: 40" in out and "that of 40 trials" in out and not err
    fit = ds.read_hierarchical_fit(tmp_path / "trials-deepsrc-fit.h5")
    found = np.array(list(fit.get_positions().values()))
    assert np.linalg.norm(found - DIPOLE, axis=1).min() < 0.015 and not fit.deep_structures


def test_a_difference_of_epochs_and_their_filtered_noise(epochs_file):
    def prepare(words):
        return read_data(make_parser().parse_args(["localize", str(epochs_file), *words.split()]))

    difference = prepare("--condition left 2 --weights 1 -1 --no-baseline")
    epochs = mne.read_epochs(epochs_file)
    expected = epochs["left"].average().data - epochs["right"].average().data
    assert_allclose(difference.evoked.data, expected, atol=1e-12)
    assert difference.evoked.nave == pytest.approx(1 / (1 / 40 + 1 / 20))
    wide, narrow = (
        prepare(f"--condition right {more}").noise_cov for more in ("", "--lowpass 100")
    )
    assert np.trace(narrow.data) / np.trace(wide.data) == pytest.approx(0.22, abs=0.04)
    with pytest.raises(ValueError, match="several conditions. Choose with --condition: 0 'tone"):
        prepare("")
    with pytest.raises(ValueError, match="some epochs twice"):
        prepare("--condition left tone")


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ("", 1, "Choose with --condition: 0 '=<i>left & early', 1 'right'"),
        ("--condition up", 1, "'up' is none of the averages"),
        ("--condition 1 right", 1, "names an average twice"),
        ("--condition 0 1 --weights 1", 1, "--weights must be"),
        ("--condition 0 --tmax 80", 1, "--tmax 80 is outside the data"),
        ("--condition 0 --tmin 0.05 --tmax 0.01", 1, "must not be after"),
        ("--condition 0 --lowpass 900", 1, "below 500 Hz"),
        ("--condition 0 --channels grad", 1, "no grad channel"),
        ("--condition 0 --bads nose", 1, "no channel 'nose'"),
        ("--condition 0 --cov {files}/two-ave.fif", 1, "is not a covariance"),
        ("--condition 0 --trans {files}/noise-cov.fif", 1, "Check --trans"),
        ("--condition 0 --conductivity 0.3", 1, "--conductivity takes three values"),
        ("--condition 0 --image T2.mgz", 1, "T2.mgz is missing"),
        ("--evoked {files}/cut-ave.fif", 1, "truncated"),
        ("--evoked absent-ave.fif", 1, "There is no file absent-ave.fif"),
        ("--subject deepsrc_templat", 1, "Did you mean 'deepsrc_template'"),
        ("--sparsity 0", 1, "sparsity must be at least 1"),
        ("--model-error 15", 1, "--model-error must be"),
        ("--out taken", 1, "taken-report.html exists. Pass --overwrite"),
        ("--out absent/a", 1, "The folder absent does not exist"),
        ("--no-cache --cache here", 1, "contradict each other"),
        ("--tmin nan", 2, "invalid number value"),
        ("--method best", 2, "invalid choice"),
    ],
)
def test_errors_are_one_line_and_come_before_the_work(
    localize, files, tmp_path, capsys, words, code, message
):
    (tmp_path / "taken-report.html").write_text("mine")
    assert main(localize(*(word.format(files=files) for word in words.split()))) == code
    out, err = capsys.readouterr()
    assert err.startswith("mne-deepsrc: error: ") and err.count("\n") == 1 and message in err
    assert "Dividing" not in out and [path.name for path in tmp_path.iterdir()] == [
        "taken-report.html"
    ]


def test_the_real_auditory_recording(real_data):
    folder = real_data / "recordings"
    command = [
        *("localize", "--subject", "sample", "--subjects-dir", real_data / "subjects"),
        *("--evoked", folder / "audvis-ave.fif.gz", "--cov", folder / "audvis-cov.fif"),
        *("--trans", folder / "audvis-trans.fif", "--condition", "Left Auditory", "Right Auditory"),
        *("--lowpass", 40, "--tmin", 0.07, "--tmax", 0.12),
    ]
    assert main([str(word) for word in command]) == 0
    fit = ds.read_hierarchical_fit("sample-deepsrc-fit.h5")
    found = np.array(list(fit.get_positions(frame="head").values()))
    # Where mne.fit_dipole puts each side's source, in the head frame.
    for known in ([-0.061, 0.004, 0.058], [0.056, 0.013, 0.063]):
        assert np.linalg.norm(found - known, axis=1).min() < 0.02
    assert not fit.deep_structures
    stc = mne.read_source_estimate("sample-deepsrc-stc.h5")
    assert stc.surface().data.any() and not stc.volume().data.any()


def test_raw_data_are_filtered_placed_and_cut(tmp_path):
    names = [f"EEG {name}-REF" for name in mne.channels.make_standard_montage("biosemi16").ch_names]
    data = np.random.default_rng(0).normal(0, 1e-6, (16, 4000))
    raw = mne.io.RawArray(data, mne.create_info(names, 100.0, "eeg"))
    raw.set_annotations(mne.Annotations(np.arange(2, 38), 0, ["tone", "flash"] * 18)).save(
        "a_raw.fif"
    )
    words = "localize a_raw.fif --condition tone --highpass 1 --tmax 0.7 --montage biosemi16"
    data = read_data(make_parser().parse_args(words.split()))
    events = mne.events_from_annotations(raw, dict(tone=1))[0]
    expected = mne.Epochs(raw.filter(1, None), events, tmin=-0.2, tmax=0.7).average()
    assert_allclose(data.evoked.data, expected.data, atol=1e-12)
    assert data.evoked.nave == 18 and data.evoked.info["chs"][7]["loc"][2] > 0.1  # Cz


def test_a_name_outside_the_code_page_is_printed(monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert main(["localize", "Łukasz-ave.fif"]) == 1
    assert b"no file \\u0141ukasz-ave.fif" in sys.stderr.buffer.getvalue()
