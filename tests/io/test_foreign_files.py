"""Files that other programs wrote: transforms as text, and FIF files of the wrong kind."""

import mne
import numpy as np
import pytest

from mne_deepsrc._utils.checks import reading
from mne_deepsrc._utils.fif import DAMAGED, fif_content
from mne_deepsrc.forward._geometry import read_trans
from mne_deepsrc.io._inputs import read_input

HEAD_TO_MRI = [[0.8, -0.6, 0, 0.002], [0.6, 0.8, 0, -0.03], [0, 0, 1, 0.04], [0, 0, 0, 1]]
TEXT = "0.8 -0.6 0 2e-3\n0.6 0.8 0 -0.03\n0 0 1 0.04\n0 0 0 1\n"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((TEXT, name) for name in "utf-8-sig utf-16 utf-16-le utf-16-be utf-32".split()),
        ("# Kopf → MRT\n\n" + TEXT.replace("\n", "\r\n"), "utf-8-sig"),
        ("# tête\n" + TEXT.replace("\n", "\r"), "cp1252"),
        (TEXT.replace(" ", ",") + ",,,\n", "utf-8"),
        (TEXT.replace(" ", ", "), "utf-8"),
        ("sep=;\n" + TEXT.replace(" ", ";").replace(".", ","), "utf-8"),
        (TEXT.replace(" ", "\t").replace(".", ","), "utf-16"),
        (TEXT.replace(" ", "\xa0").replace("-", "\u2212"), "utf-8"),
        (str(np.array(HEAD_TO_MRI)), "utf-8"),
    ],
)
def test_a_text_trans_however_it_was_saved(tmp_path, text, encoding):
    (tmp_path / "trans.txt").write_bytes(text.encode(encoding))
    found = read_trans(tmp_path / "trans.txt")
    assert (found.from_str, found.to_str) == ("MRI (surface RAS)", "head")
    np.testing.assert_allclose(found["trans"] @ HEAD_TO_MRI, np.eye(4), atol=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("type = 1\n" + TEXT, "line 1 has 'type'"),
        (TEXT.replace("0.04", "nan"), "line 3 has 'nan'"),
        (TEXT.replace(" -0.03", ""), "line 2 has 3 numbers"),
        (TEXT.replace(".", ",").replace(" ", ","), "line 1 has 6 numbers"),
        (TEXT * 2, "it has 8 rows"),
        (str(np.transpose(HEAD_TO_MRI)), "last row must be 0 0 0 1"),
        (TEXT.replace("0.04", "40"), "divide by 1000"),
        ("MATLAB\0\0", "binary"),
    ],
)
def test_a_faulty_text_trans_is_explained_in_a_call_and_a_command(tmp_path, text, message):
    path = tmp_path / "trans.txt"
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        read_trans(path)
    with pytest.raises(ValueError, match=f"{message}.*Check --trans") as caught:
        read_input("--trans", path, read_trans, "a head-to-MRI transform")
    assert str(caught.value).count("trans.txt") == 1


@pytest.mark.parametrize("ending", ["fif", "fif.gz"])
@pytest.mark.parametrize("content", ["raw data", "epochs", "averages", "a covariance"])
def test_only_a_truncated_file_is_called_truncated(tmp_path, content, ending):
    info = mne.create_info(3, 100.0, "eeg")
    data = np.random.default_rng(0).normal(size=(3, 200))
    name, value = {
        "raw data": ("raw", mne.io.RawArray(data, info)),
        "epochs": ("epo", mne.EpochsArray(data[None], info)),
        "averages": ("ave", mne.EvokedArray(data, info)),
        "a covariance": ("cov", mne.make_ad_hoc_cov(info)),
    }[content]
    path = tmp_path / f"a-{name}.{ending}"
    value.save(path)
    with pytest.raises(ValueError, match=f"is not a forward: it holds {content}. Try again.$"):
        with reading(path, "a forward", "Try again."):
            mne.read_forward_solution(path)
    whole = path.read_bytes()
    for share in (0.3, 0.5, 0.8):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(ValueError, match="truncated"), reading(path, "a forward", ""):
            mne.read_forward_solution(path)


@pytest.mark.parametrize(
    ("content", "message"), [(b"", "empty"), (b"<html>", "no FIF file"), (None, "a folder")]
)
def test_what_only_has_the_name_of_a_fif_file(tmp_path, content, message):
    path = tmp_path / "a-trans.fif"
    if content is None:
        path.mkdir()
    else:
        path.write_bytes(content)
    with pytest.raises(ValueError, match=f"it is {message}"):
        read_trans(path)


def test_real_files_are_whole(real_data):
    paths = list((real_data / "recordings").glob("*.fif*"))
    assert paths and not {fif_content(path) for path in paths} & {DAMAGED, None}
