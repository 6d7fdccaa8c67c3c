"""A data folder in which nothing can be written."""

import pytest

import mne_deepsrc as ds
from mne_deepsrc.commands._main import main


def test_the_demo_and_the_calls_say_where_else_the_data_can_go(tmp_path, monkeypatch, capsys):
    # Unlike a read-only folder, a file in the way stops the administrator too.
    (tmp_path / "home").touch()
    monkeypatch.setenv("MNE_DATA", str(tmp_path / "home" / "mne_data"))
    assert main(["demo", "--out", str(tmp_path / "demo.html")]) == 1
    error = capsys.readouterr().err
    assert f"Cannot write in {tmp_path / 'home'}" in error and "Pass --subjects-dir" in error
    assert "MNE_DATA" in error and "Errno" not in error
    with pytest.raises(OSError, match="Cannot write in .*Pass subjects_dir"):
        ds.datasets.fetch_sample_ecog(tmp_path / "home")
