"""The same call in other processes."""

import os
import threading
from dataclasses import replace
from functools import partial

import joblib
import mne
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from joblib.externals.loky import get_reusable_executor
from numpy.testing import assert_array_equal

from mne_deepsrc.commands._study import _cluster


@pytest.fixture
def fatal(recordings):
    """A subject whose worker ends abruptly, as when it is killed for lack of memory."""
    evoked = recordings[0].data.copy()
    evoked.copy = partial(os._exit, 1)
    return replace(recordings[0], subject="huge", data=evoked)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_serial_results(study, run, recordings, fatal, tmp_path):
    listed = [*recordings, replace(recordings[0], subject="no MRI")]
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            # Without a dashboard, the scheduler's status page would still take port 8787.
            scheduler_kwargs=dict(dashboard_address="127.0.0.1:0"),
            local_directory=tmp_path,
        ) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        with pytest.warns(RuntimeWarning, match="1 of 7 recordings did not finish"):
            result = run(listed, tmp_path / "study", template="a")
        processes = client.run(os.getpid)
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
        with pytest.warns(RuntimeWarning, match="huge, deep.*worker was lost"):
            survivors = run([fatal, *recordings], tmp_path / "study", template="a")
    assert list(survivors.failures) == [("huge", "deep")]
    assert survivors.to_data_frame().equals(study.to_data_frame())
    assert all(address.startswith("tcp://127.0.0.1:") for address in processes)
    assert len({os.getpid(), *processes.values()}) == 3
    assert sum(tasks.values()) == 3 and min(tasks.values()) > 0
    assert list(result.failures) == [("no MRI", "deep")]
    for by in ("structure", "division"):
        ours, serial = (s.to_data_frame(by=by) for s in (result, study))
        pd.testing.assert_frame_equal(ours, serial, check_exact=True)
    for recording in recordings:
        name = recording.subject, recording.condition
        assert_array_equal(result.get_morphed_stc(*name).data, study.get_morphed_stc(*name).data)
    resumed = run(recordings, tmp_path / "study", template="a")
    assert set(resumed.to_data_frame(by="recording")["status"]) == {"resumed"}


@pytest.mark.slow
def test_a_lost_worker_loses_no_other_subject(study, run, recordings, fatal, tmp_path):
    listed = [fatal, recordings[3]]
    try:
        with pytest.warns(RuntimeWarning, match="huge, deep.*worker was lost"):
            result = run(listed, tmp_path, n_jobs=2)
    finally:
        get_reusable_executor(reuse=True).shutdown()
    assert list(result.failures) == [("huge", "deep")]
    assert_array_equal(*(s.get_fit("b", "deep").to_stc().data for s in (result, study)))


@pytest.mark.slow
def test_inputs_that_hold_an_open_file_or_a_lock(run, recordings, tmp_path):
    first = recordings[0]
    trials = [first.data.data] * first.data.nave
    events = [[sample, 0, 1] for sample in range(len(trials))]
    epochs = mne.EpochsArray(trials, first.data.info, events, first.data.tmin, dict(deep=1))
    epochs.save(tmp_path / "a-epo.fif")
    lazy = mne.read_epochs(tmp_path / "a-epo.fif", preload=False)
    locked = first.data.copy()
    locked.lock = threading.Lock()
    listed = [
        replace(first, data=lazy),
        replace(first, data=lazy, condition="absent"),
        replace(first, data=locked, subject="locked"),
    ]
    try:
        result = run(listed, tmp_path / "study", n_jobs=2, on_failure="ignore")
    finally:
        get_reusable_executor(reuse=True).shutdown()
    assert result.get_fit("a", "deep").deep_structures == ["Left-Thalamus-Proper"]
    assert not lazy.preload and "no condition 'absent'" in result.failures["a", "absent"]
    assert "could not be handed to a worker" in result.failures["locked", "deep"]
    assert "lost" not in str(result.failures)


@pytest.mark.slow
def test_the_command_sends_its_work_even_to_a_lone_worker(tmp_path):
    options = dict(host="127.0.0.1", dashboard_address=None, local_directory=tmp_path)
    with (
        LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            scheduler_kwargs=dict(dashboard_address="127.0.0.1:0"),
            **options,
        ) as cluster,
        _cluster(cluster.scheduler_address),
    ):
        assert joblib.Parallel(-1)([joblib.delayed(os.getpid)()]) != [os.getpid()]
