"""Electrodes that are placed by their names, or by a montage of the user's own."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_deepsrc.forward._electrodes import electrode_positions
from mne_deepsrc.head._montage import named_sites, place_standard_net
from mne_deepsrc.workflow._montage import apply_montage, read_montage

CAP = mne.channels.make_standard_montage("biosemi64")
PLACES = dict(Fp1=(-30, 85.5, 0), Cz=(0, 0, 95), T8=(85, 0, -4), Oz=(0, -90, 5))


def lettered(count):
    return [f"{'ABCDEFGH'[n // 32]}{n % 32 + 1}" for n in range(count)]


def average(names):
    return mne.EvokedArray(np.ones((len(names), 2)), mne.create_info(list(names), 100.0, "eeg"))


def places(sites):
    return np.array(list(sites.values()))


@pytest.mark.parametrize(
    "names",
    [[f"EEG {name}-CPz" for name in CAP.ch_names], lettered(64), [f"1-{n}" for n in lettered(64)]],
)
def test_dressed_and_lettered_names_give_the_same_sites(names):
    assert_allclose(places(named_sites(names)), places(named_sites(CAP.ch_names)))
    placed = apply_montage(average(names), read_montage("biosemi64"))
    expected = average(CAP.ch_names).set_montage(CAP)
    assert_allclose(*(places(electrode_positions(e.info)) for e in (placed, expected)))


def test_a_large_biosemi_cap_lies_where_its_montage_would():
    sites = named_sites([*lettered(128), "EXG1"])
    info = average(lettered(128)).set_montage("biosemi128").info
    expected = place_standard_net({f"x{n}": p for n, p in electrode_positions(info).items()})
    assert_allclose(places(sites), places(expected), atol=1e-4)
    # Its A1 is the vertex, and its C3 is no site of the 10-05 system.
    known = named_sites(["Cz", "C3"])
    assert (
        np.linalg.norm(sites["A1"] - known["Cz"]) < 0.01 < np.linalg.norm(sites["C3"] - known["C3"])
    )
    assert not named_sites(lettered(40))


@pytest.mark.parametrize(
    "header, row, scale, encoding",
    [
        ("name\tx\ty\tz\ttype\nEOG\tn/a\tn/a\tn/a\teog\n", "{}\t{}\t{}\t{}\tcup", 0.001, "utf-8"),
        ("Cap of Zoë\n\nZ (cm);Label;X (cm);Y (cm)\n", "{3};{0};{1};{2}", 0.1, "utf-16"),
        ("", "{} {}  {} {}", 1, "utf-8-sig"),
        ("# millimetres\n", '7,{1},{2},{3},"{0}"', 1, "cp1252"),
    ],
)
def test_a_table_of_electrodes(header, row, scale, encoding, tmp_path):
    body = "\r\n".join(row.format(name, *scale * np.array(p)) for name, p in PLACES.items())
    text = header + (body.replace(".", ",") if ";" in row else body)
    (tmp_path / "cap.txt").write_bytes(text.encode(encoding))
    evoked = average([name.upper() for name in PLACES])
    placed = apply_montage(evoked, read_montage(tmp_path / "cap.txt"))
    assert_allclose(1000 * places(electrode_positions(placed.info)), places(PLACES), atol=1e-6)
    assert not electrode_positions(evoked.info)


def test_fiducials_set_the_frame_and_unplaced_channels_are_left_out():
    marks = dict(Nz=(0, 90, 0), LPA=(-80, 0, 0), RPA=(80, 0, 0))
    turned = {name: (y + 5, -x, z) for name, (x, y, z) in (PLACES | marks).items()}
    with pytest.warns(RuntimeWarning, match="no position for X1, which were left out"):
        placed = apply_montage(average([*PLACES, "X1"]), read_montage(turned))
    assert_allclose(1000 * places(electrode_positions(placed.info)), places(PLACES), atol=1e-6)
    assert placed.info["bads"] == ["X1"]


def test_a_mapping_renames_the_data_and_their_covariance(tmp_path):
    (tmp_path / "sites.csv").write_text("site,cable,channel\nFp1,red,1\nCz,blue,2\n")
    evoked = average("12").set_eeg_reference(projection=True)
    sites = read_montage(tmp_path / "sites.csv")
    for given in (evoked, mne.make_ad_hoc_cov(evoked.info)):
        assert apply_montage(given, sites).ch_names == ["Fp1", "Cz"] != given.ch_names
    assert evoked.info["projs"][0]["data"]["col_names"] == ["1", "2"]


@pytest.mark.parametrize(
    "text, message",
    [
        ("Cz 0 0 9\nFz 0 x 7\n", "line 2 has"),
        ("Cz 0 0 9\nCz 0 6 7\n", "line 2 names 'Cz' a second time"),
        ("0 0 9\n0 6 7\n", "no line has just a name and three numbers"),
        ("E1 0 0 9\nE2 0 6 7\n", "names only 0 of the EEG channels"),
    ],
)
def test_a_wrong_table_names_its_fault(text, message, tmp_path):
    (tmp_path / "cap.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        apply_montage(average(["Cz", "Fz"]), read_montage(tmp_path / "cap.txt"))
