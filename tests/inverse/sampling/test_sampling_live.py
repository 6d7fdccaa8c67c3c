"""The live example, run in a process of its own so that LSL is confined before it loads."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

EXAMPLE = Path(__file__).parents[3] / "examples" / "live_stream.py"
RUN = """
import runpy, sys
import numpy as np
names = runpy.run_path(sys.argv[1])
kept = {name: names[name] for name in ("found", "valid", "sides", "places")}
np.savez(sys.argv[2], config=str(names["config"]), **kept)
"""
# In force if the example ever loaded LSL before writing its own file.
LOOPBACK = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
MachineAddresses = {127.0.0.1}
ListenAddress = 127.0.0.1
[lab]
KnownPeers = {127.0.0.1}
"""


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("mne_lsl"), reason="needs the realtime extra")
def test_live_example_follows_the_source(tmp_path):
    (config := tmp_path / "lsl_api.cfg").write_text(LOOPBACK)
    done = subprocess.run(
        [sys.executable, "-c", RUN, EXAMPLE, tmp_path / "result.npz"],
        env=os.environ | dict(LSLAPICFG=str(config), MPLBACKEND="Agg"),
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    with np.load(tmp_path / "result.npz") as file:
        result = dict(file)
    # LSL falls back to its site-wide defaults if it cannot parse a file, and then omits this line.
    assert f"Configuration loaded from {result['config']}" in done.stderr
    valid, sides = result["valid"], result["sides"]
    assert len(valid) >= 400 and set(sides) == {0, 1}
    assert set(np.diff(np.flatnonzero(~valid))) == {200}  # the lost frame, once in each round
    error = np.linalg.norm(result["found"] - result["places"][sides], axis=1)
    assert error[valid].max() < 0.01
