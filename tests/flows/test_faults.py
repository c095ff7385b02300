"""Crashes, full disks and files that move, with real processes."""

import json
import os
import shutil
import signal
import subprocess
import threading

import distributed
import psutil
import pytest
import xarray as xr

import riskset
from riskset.flows.config.load import Overrides, load_config
from riskset.flows.run import faults
from riskset.flows.run.inputs import InputChanged
from riskset.flows.run.observer import Observer
from riskset.flows.run.refit import refit
from riskset.flows.run.scratch import scratch_folder
from riskset.pipelines.results.store.draft import Draft
from riskset.pipelines.results.store.location import Location
from riskset.pipelines.results.store.records import Record, records

pytestmark = pytest.mark.slow


class Calling(Observer):
    def __init__(self, listener):
        self.progress = listener


def reference(project):
    """The config's results from an undisturbed run on threads."""
    dask = project.settings["dask"]
    project.set(dask={"workers": 0})
    refit(load_config(project.config, Overrides(store=str(project.folder / "calm"))), Observer())
    project.set(dask=dask)
    return project.results(project.folder / "calm")


def assert_same(tree, expected):
    assert set(tree.children) == set(expected.children)
    for name in expected.children:
        xr.testing.assert_equal(tree[name].to_dataset(), expected[name].to_dataset())


def test_killed_workers_change_no_result(project):
    project.set(cohort={"block_rows": 400}, dask={"workers": 2, "threads": 1, "scratch": "scratch"})
    project.set(analyses={"main": project.fine_gray(bootstrap=100)}, profiles="cohort")
    waiting, listening = ["Sorting", "Newton steps", "Bootstrap"], set()

    def kill_a_worker(stage, done, total):
        if not (waiting and stage.startswith(waiting[0]) and (done or stage == "Sorting")):
            return
        waiting.pop(0)
        client = distributed.default_client()
        client.wait_for_workers(2)
        pids, held = client.run(os.getpid), client.has_what()
        victim = psutil.Process(pids[max(held, key=lambda worker: len(held[worker]))])
        listening.update(c.laddr.ip for c in victim.net_connections() if c.status == "LISTEN")
        [scratch] = (project.folder / "scratch").iterdir()
        assert scratch.stat().st_mode & 0o077 == 0
        assert list(scratch.glob("*/worker-*"))
        # The sort says that it starts before it has sent its tasks.
        threading.Timer(0.1 if stage == "Sorting" else 0, victim.kill).start()

    refit(load_config(project.config), Calling(kill_a_worker))
    assert not waiting
    assert listening == {"127.0.0.1"}
    assert not list((project.folder / "scratch").iterdir())
    # Threads sort into other blocks, so their sums round differently.
    tree, expected = project.results()["main"], reference(project)["main"]
    xr.testing.assert_allclose(tree.to_dataset(), expected.to_dataset(), rtol=1e-10, atol=0)


def test_a_cluster_that_stays_without_workers_ends_the_run(project):
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, **options) as cluster:
        project.set(dask={"scheduler": cluster.scheduler_address, "timeout": 2})

        def desert(stage, done, total):
            if stage == "Fitting":
                cluster.scale(0)
                cluster.sync(cluster._correct_state)

        with pytest.MonkeyPatch.context() as patch, pytest.raises(faults.ClusterLost) as caught:
            patch.setattr("riskset.flows.run.cluster._PATIENCE", 0.2)
            refit(load_config(project.config), Calling(desert))
    assert faults.exit_status(caught.value) == 1


DRIVER = """
import os, signal, sys
from riskset.flows.config.load import load_config
from riskset.flows.run.observer import Observer
from riskset.flows.run.refit import refit

def die_before(event, arguments):
    writes = event == "open" and arguments[1] == "w"
    path = arguments[1] if event == "os.rename" else arguments[0] if writes else ""
    if str(path).endswith(sys.argv[1]):
        seen.append(arguments)
        if len(seen) == int(sys.argv[2]):
            os.kill(os.getpid(), signal.SIGKILL)

seen = []
sys.addaudithook(die_before)
refit(load_config("config.yaml"), Observer())
"""


def test_a_killed_driver_harms_nothing_and_is_resumed(project):
    project.run()
    first = project.latest()
    before = project.snapshot(project.store / first)
    analyses = {"a": project.fine_gray(cause="death"), "b": project.fine_gray(bootstrap=100)}
    project.set(analyses=analyses)

    def kill_before(file, nth=1):
        assert project.python("-c", DRIVER, file, nth).status == -signal.SIGKILL
        assert project.latest() == first
        assert project.snapshot(project.store / first) == before

    kill_before(".npz", 2)
    assert "interrupted" in project.command("show", project.store).out
    [batch] = project.store.rglob("*.npz")
    kill_before("b/.zmetadata")
    copies = list(project.store.rglob(batch.name))
    assert [copy.samefile(batch) for copy in copies] == [True, True]
    kill_before("latest")

    stages = []
    refit(load_config(project.config), Calling(lambda stage, *counts: stages.append(stage)))
    assert "Fitting" not in stages
    assert_same(project.results(), reference(project))
    assert {record.state for record in records(Location(project.store))} == {"complete"}
    assert not list(project.store.rglob("*.npz"))


def test_finished_batches_are_not_computed_again(project):
    project.set(analyses={"main": project.fine_gray(bootstrap=100)})
    counts = []

    def count(stage, done, total):
        if stage.startswith("Bootstrap"):
            counts.append(done)
            if counts == [0, 1]:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        refit(load_config(project.config), Calling(count))
    refit(load_config(project.config), Calling(count))
    assert counts[:4] == [0, 1, 1, 2]
    assert_same(project.results(), reference(project))


FULL_DISK = """
import json, shutil, subprocess
from pathlib import Path
import riskset
from riskset.flows.cli.main import invoke

subprocess.run("mount -t tmpfs -o size=4m tmpfs runs".split(), check=True)
run = ["run", "config.yaml", "--no-prefect", "--quiet"]
assert invoke(run) == 0
whole, first = shutil.disk_usage("runs").used, riskset.open_run("runs").load()
Path("config.yaml").write_text(Path("config.yaml").read_text().replace("120", "130"))
for room in (0, whole // 4, 3 * whole // 4):
    Path("runs/filler").write_bytes(bytes(shutil.disk_usage("runs").free - room))
    assert invoke(run) == 1
    assert riskset.open_run("runs").identical(first)
    Path("runs/filler").unlink()
assert invoke(run) == 0
shutil.copytree("runs", "after")
"""


def test_a_full_disk_harms_nothing_and_is_resumed(project):
    own_mounts = ["unshare", "--map-root-user", "--mount"]
    project.store.mkdir()
    trial = [*own_mounts, "mount", "-t", "tmpfs", "tmpfs", project.store]
    if not shutil.which("unshare") or subprocess.run(trial, capture_output=True).returncode:
        pytest.skip("a small disk needs a mount namespace")
    project.set(analyses={"a": project.fine_gray(), "b": project.fine_gray(formula="age")})
    result = project.python("-c", FULL_DISK, prefix=own_mounts)
    assert result.status == 0, result.err
    assert result.err.count("No space left on device") == 3
    assert "Traceback" not in result.err
    tree = project.results(project.folder / "after")
    assert json.loads(tree.attrs["timings"])["reused"] == ["a"]
    project.set(times=[60, 130])
    assert_same(tree, reference(project))


@pytest.mark.parametrize(
    ("stage", "file"), [("Sorting", "part-0.parquet"), ("Writing", "part-9.parquet")]
)
def test_input_that_changes_during_a_run_is_noticed(project, stage, file):
    def replace(now, done, total):
        if now == stage:
            shutil.copy(project.cohort / "part-1.parquet", project.cohort / file)

    with pytest.raises(InputChanged):
        refit(load_config(project.config), Calling(replace))
    assert not project.store.exists()


def test_a_second_run_waits_for_the_first(project):
    is_waiting, outcomes = threading.Event(), []

    def second_run():
        heard = Calling(lambda stage, *counts: stage.startswith("Waiting") and is_waiting.set())
        outcomes.append(refit(load_config(project.config), heard))

    second = threading.Thread(target=second_run)

    def start_second(stage, done, total):
        if stage == "Fitting":
            second.start()
            assert is_waiting.wait(60)

    first = refit(load_config(project.config), Calling(start_second))
    second.join()
    assert outcomes == [(first.run, True, ())]
    assert {path.name for path in project.store.iterdir()} == {"latest", first.run}


def test_a_run_that_was_taken_for_dead_publishes_nothing(project):
    def overtake(stage, done, total):
        if stage == "Writing":
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(Record, "alive", False)
                winners.append(refit(load_config(project.config), Observer()).run)

    winners = []
    with pytest.raises(ExceptionGroup) as caught:
        refit(load_config(project.config), Calling(overtake))
    assert caught.group_contains(riskset.RisksetError, match="deleted while it ran")
    assert {path.name for path in project.store.iterdir()} == {"latest", *winners}
    assert project.results()["main"].cif.notnull().all()


def test_scratch_left_by_a_killed_run_goes_with_the_next(project):

    script = (
        "import os; from riskset.flows.run.scratch import scratch_folder\n"
        "with scratch_folder('scratch'): os._exit(1)"
    )
    project.python("-c", script)
    [left] = (project.folder / "scratch").iterdir()
    with scratch_folder(left.parent) as first, scratch_folder(left.parent) as second:
        assert set(left.parent.iterdir()) == {first, second}


def test_an_interruption_after_publishing_leaves_the_run_whole(project, monkeypatch):
    def interrupt(draft):
        raise KeyboardInterrupt

    monkeypatch.setattr(Draft, "_remove_unfinished", interrupt)
    assert project.run().status == 1
    assert project.results()["main"].cif.notnull().all()
