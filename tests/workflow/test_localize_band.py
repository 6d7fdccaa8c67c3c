"""Naming a band to localize and to the command line."""

import mne
import numpy as np
import pytest

import mne_deepsrc as ds
from mne_deepsrc.commands._main import main

from .. import tiny_head as tiny

THETA = dict(fmin=4, fmax=8)
THALAMUS = "Left-Thalamus-Proper"


@pytest.fixture(scope="module")
def head(tmp_path_factory):
    folder = tmp_path_factory.mktemp("band")
    tiny.make_subject(folder, "tiny")
    return folder, tiny.make_forward(folder, "tiny")[1]


@pytest.fixture(scope="module")
def epochs():
    return tiny.simulate_theta(tiny.DEEP[THALAMUS][1])


def test_the_control_is_the_baseline_or_another_condition(head, epochs):
    fit = ds.localize(epochs["task"], fwd=head[1], **THETA)
    assert fit.deep_structures == [THALAMUS] and fit.to_stc().data.min() == 0
    assert "The control is the same epochs from -600 to -5 ms" in fit.summary()
    assert not ds.localize(epochs["rest"], fwd=head[1], **THETA).n_components
    fit = ds.localize(epochs["rest"], control=epochs["task"], fwd=head[1], **THETA)
    change = fit.to_data_frame().set_index("structure").power_change_nAm2[THALAMUS]
    assert change == pytest.approx(-(50**2) / 2, rel=0.3)


def test_refusals_come_before_the_head_is_made(epochs):
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info)
    for inst, options, message in [
        (raw, THETA, "control is missing"),
        (epochs.copy().crop(0), THETA, "no control.*start earlier"),
        (epochs, dict(fmin=2, fmax=4), "baseline lasts 0.6 s"),
        (epochs, dict(control=raw), "fmin and fmax"),
        (epochs.average(), THETA, "single trials"),
        (epochs, THETA | dict(method="pursuit"), "takes no method"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            ds.localize(inst, subject="nobody", **options)


def test_the_command_line(head, epochs, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mne_deepsrc.head._plan.HeadPlan.shared_forward", lambda *_: head[1])
    monkeypatch.setattr(ds.viz, "add_to_report", lambda *_, **__: None)  # the slowest step
    epochs.save("a-epo.fif")
    mne.io.RawArray(np.hstack(epochs["rest"].get_data()), epochs.info).save("rest_raw.fif")
    tiny.TRANS.save("a-trans.fif")
    mne.write_bem_solution("a-bem-sol.fif", tiny_bem(head[0]))
    command = "localize a-epo.fif --band 4 8 --condition task --trans a-trans.fif --no-cache"
    command += " --bem a-bem-sol.fif --subject tiny --subjects-dir"
    words = [*command.split(), str(head[0]), "--control"]
    assert main([*words, "task"]) == 1 and "share epochs" in capsys.readouterr().err
    assert main([*words, "rest_raw.fif"]) == 0
    assert "power rises" in capsys.readouterr().out
    fit = ds.read_oscillation_fit("tiny-deepsrc-fit.h5")
    assert fit.deep_structures == [THALAMUS]
    stc = mne.read_source_estimate("tiny-deepsrc-stc.h5")
    np.testing.assert_array_equal(stc.data, fit.to_stc().data)
    assert "4 to 8 Hz" in (tmp_path / "tiny-deepsrc-report.html").read_text(encoding="utf-8")


def tiny_bem(subjects_dir):
    """Return a BEM of one spherical layer around the tiny brain."""
    sphere = tiny.ico_surface(2)
    (subjects_dir / "tiny/bem").mkdir()
    mne.write_surface(subjects_dir / "tiny/bem/inner_skull.surf", 75 * sphere["rr"], sphere["tris"])
    return mne.make_bem_solution(mne.make_bem_model("tiny", None, [0.3], subjects_dir))
