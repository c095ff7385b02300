"""Input that goes out of reach, and stores that refuse to delete."""

import errno
import json
import shutil
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import riskset
from riskset.flows.config.load import load_config
from riskset.flows.run import faults
from riskset.flows.run.inputs import InputChanged
from riskset.flows.run.observer import Observer
from riskset.flows.run.refit import refit
from riskset.pipelines.results.store.location import Location
from riskset.pipelines.results.store.records import records

pytestmark = pytest.mark.slow


class Bucket(MemoryFileSystem):
    """An object store whose token can expire, and which like S3 refuses deletions silently."""

    protocol = "bucket"
    cachable = False
    failures = 0
    undeletable = None

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.replace("bucket://", "memory://"))

    def info(self, path, **options):
        if Bucket.failures:
            Bucket.failures -= 1
            raise PermissionError(errno.EACCES, "The provided token has expired.")
        return super().info(path, **options)

    def rm(self, path, recursive=False, **options):
        for file in self.find(path):
            if Bucket.undeletable is None or Bucket.undeletable not in file:
                self.rm_file(file)


@pytest.fixture
def bucket():
    fsspec.register_implementation("bucket", Bucket, clobber=True)
    yield Bucket()
    Bucket.failures, Bucket.undeletable = 0, None
    Bucket().rm("/hospital")


class BeforeStep(Observer):
    def __init__(self, name, action):
        self.name, self.action = name, action

    def step(self, name, work):
        if name == self.name:
            self.action()
        work()


def two_analyses(project):
    project.set(analyses={"a": project.fine_gray(), "b": project.fine_gray(formula="age")})
    return load_config(project.config)


def reused(project):
    return json.loads(project.results().attrs["timings"])["reused"]


def test_an_expired_token_keeps_the_finished_work(project, bucket):
    bucket.put(str(project.cohort), "/hospital/cohort", recursive=True)
    project.set(cohort={"source": "bucket://hospital/cohort"})
    expire = BeforeStep("b", lambda: setattr(Bucket, "failures", 10**6))
    with pytest.raises(faults.InputUnavailable, match="cannot be listed") as caught:
        refit(two_analyses(project), expire)
    assert faults.exit_status(caught.value) == 1
    [left] = records(Location(project.store))
    assert (left.state, list(left.analyses)) == ("failed", ["a"])

    Bucket.failures = 0
    assert project.run().status == 0
    assert reused(project) == ["a"]


def test_a_listing_that_fails_once_is_tried_again(project, bucket):
    bucket.pipe("/hospital/profiles.csv", b"age,sex\n60,F\n")
    project.set(profiles="bucket://hospital/profiles.csv")
    stages = []

    def falter(stage, done, total):
        stages.append(stage)
        Bucket.failures += 2 * (stage == "Writing" and stages.count(stage) == 1)

    observer = Observer()
    observer.progress = falter
    assert refit(load_config(project.config), observer).run == project.latest()
    assert any(stage.startswith("Waiting for the input") for stage in stages)


def test_a_removed_file_is_a_proven_change(project):
    remove = BeforeStep("b", (project.cohort / "part-3.parquet").unlink)
    with pytest.raises(InputChanged):
        refit(two_analyses(project), remove)
    assert not project.store.exists()


def test_a_missing_file_of_profiles_is_bad_input(project):
    project.set(profiles="absent.csv")
    result = project.run()
    assert (result.status, "absent.csv" in result.err) == (2, True)


@pytest.fixture
def web(project, monkeypatch):
    """The project's folder over HTTP, with no header that gives a file's version."""

    class Plain(BaseHTTPRequestHandler):
        def do_HEAD(self):
            file = project.folder / self.path.lstrip("/")
            content = file.read_bytes() if file.is_file() else b""
            self.send_response(200 if content else 404)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            return content

        def do_GET(self):
            with suppress(ConnectionError):
                self.wfile.write(self.do_HEAD())

        def log_message(self, *arguments):
            pass

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Plain) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_profiles_without_a_version_are_not_taken_for_unchanged(project, web):
    project.set(profiles=f"{web}/profiles.csv")
    for age in (60, 70):
        (project.folder / "profiles.csv").write_text(f"age,sex\n{age},F\n")
        assert project.run().status == 0
        assert project.results()["main"].age.item() == age


def test_a_cohort_without_a_version_is_not_taken_for_unchanged(project, web, mgus2):
    project.set(cohort={"source": f"{web}/cohort.csv"})
    coefficients = []
    # Both files have the same size.
    for swapped in ({}, {"F": "M", "M": "F"}):
        mgus2.replace({"sex": swapped}).to_csv(project.folder / "cohort.csv", index=False)
        assert project.run().status == 0
        coefficients.append(project.results()["main"].coef.sel(term="sex[T.M]").item())
    assert coefficients[1] == pytest.approx(-coefficients[0])


def test_prune_reports_what_the_store_would_not_delete(project, bucket):
    store = "bucket://hospital/runs"
    project.set(store=store)
    assert [project.run("--force").status for _ in range(2)] == [0, 0]
    old, new = (record.name for record in records(Location(store)))

    Bucket.undeletable = ""
    result = project.command("prune", store, "--keep", 1)
    assert (result.status, result.out) == (2, "")
    assert f"Could not delete run {old}" in result.err
    assert riskset.open_run(store, old)["main"].cif.notnull().all()

    Bucket.undeletable = "/cif/"
    assert project.command("prune", store, "--keep", 1).status == 2
    assert f"{old}  partly deleted" in project.command("show", store).out

    Bucket.undeletable = None
    assert project.command("prune", store, "--keep", 1).out == f"Deleted {old}\n"
    assert {file.split("/")[0] for file in Location(store).files()} == {"latest", new}


def test_a_skipped_run_that_cannot_be_deleted_holds_nobody_up(project, bucket):
    store = "bucket://hospital/runs"
    project.set(store=store)
    Bucket.undeletable = ""
    assert project.run().status == 0
    for _ in range(2):
        result = project.run()
        assert result.status == 0
        assert "nothing was refitted" in result.err
        assert "refused to delete" in result.err
    states = [record.state for record in records(Location(store))]
    assert states == ["complete", "discarded", "discarded"]

    project.set(keep=1, times=[60])
    result = project.run()
    assert (result.status, "Could not delete run" in result.err) == (2, True)
    assert riskset.open_run(store)["main"].time.item() == 60

    Bucket.undeletable = None
    assert project.command("prune", store, "--keep", 1).out.count("Deleted") == 3


def test_prune_leaves_folders_that_are_no_runs(project):
    project.run()
    foreign = Path(shutil.copytree(project.cohort, project.store / "notes"))
    starting = project.store / "2020-01-01T000000.000Z-abcd"
    starting.mkdir()
    assert project.command("prune", project.store, "--keep", 1).out == "Nothing to delete.\n"
    assert foreign.exists()
    assert starting.exists()
