"""The one cache, and its fingerprint of content and code."""

import mne
import numpy as np
import pytest

from mne_deepsrc._utils.checks import warn
from mne_deepsrc.io import _cache
from mne_deepsrc.io._cache import Cache, digest


def test_a_digest_follows_content_alone():
    large = np.arange(5000.0)
    assert digest(dict(a=large, b=1)) == digest(dict(b=np.int64(1), a=large.copy()))
    changed = large.copy()
    changed[2500] += 1
    values = [large, changed, large.reshape(2, -1), [[1], 2], [1, [2]], "1", 1, None]
    assert len({digest(value) for value in values}) == len(values)


def test_other_code_finds_nothing_kept(tmp_path, monkeypatch):
    assert Cache(tmp_path).get("step", 1, lambda: "old") == "old"
    assert Cache(tmp_path).get("step", 1, lambda: "new") == "old"
    assert Cache(tmp_path, within="finer").get("step", 1, lambda: "finer") == "finer"
    monkeypatch.setattr(_cache, "_code", lambda layers: "another release")
    assert Cache(tmp_path).get("step", 1, lambda: "new") == "new"


def test_a_warning_is_kept_with_its_result_even_if_it_was_silenced(tmp_path):
    with mne.use_log_level("error"):
        Cache(tmp_path).get("step", 1, lambda: warn("A structure is missing."))
    with pytest.warns(RuntimeWarning, match="structure is missing"):
        assert Cache(tmp_path).get("step", 1, lambda: "made again") is None
