"""The Dask cluster of a run: started on loopback, or joined and checked."""

import gc
import logging
import ssl
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import dask

from riskset import __version__
from riskset.flows.config.schema import Dask
from riskset.flows.run.faults import ClusterLost
from riskset.flows.run.scratch import scratch_folder
from riskset.pipelines.errors import OptionError, ResourceError, RisksetWarning, StoreError, listing
from riskset.pipelines.execution.progress import report
from riskset.pipelines.execution.tasks import active_client
from riskset.pipelines.results.store.location import Location

# Lost workers get this many times `dask.timeout` to come back.
_PATIENCE = 10
_DASK_SETTINGS = {
    # Dask's HTTP pages, logs among them, take no password.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # Stealing a task would move its whole block to another worker.
    "distributed.scheduler.work-stealing": False,
    # Dask's watch on itself takes a twentieth of a core in every process.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "2s",
}


@contextmanager
def running_cluster(settings: Dask) -> Iterator[None]:
    """Make the cluster that `settings` describe the active one."""
    if settings.workers == 0 and not settings.scheduler:
        yield
        return
    import distributed

    # Whatever goes wrong in Dask also reaches the run as an error, in fewer words.
    logging.getLogger(distributed.__name__).setLevel(logging.CRITICAL)
    opened = _joined(settings) if settings.scheduler else _started(settings)
    with opened, _watched(active_client(), _PATIENCE * settings.timeout):
        active_client().register_plugin(_discretion(), name="riskset-discretion")
        # The scheduler's garbage sets off full collections, which need not walk every library.
        gc.freeze()
        try:
            yield
        finally:
            gc.unfreeze()


def check_shared(file: Location) -> None:
    """Refuse a store in which some worker cannot see `file`: its chunks would go astray."""
    if client := active_client():
        seen = client.run(_can_see, file.url)
        if blind := sum(not each for each in seen.values()):
            raise StoreError(
                f"{blind} of {len(seen)} workers cannot see the store. Put it on a shared file "
                "system, at the same path everywhere, or on S3, with credentials on the workers."
            )


def _discretion() -> Any:
    from distributed import WorkerPlugin

    class Discretion(WorkerPlugin):
        """Keeps warnings, which can hold labels, out of a worker's log."""

        def setup(self, worker: Any) -> None:
            warnings.filterwarnings("ignore", category=RisksetWarning)

    return Discretion()


def _can_see(url: str) -> bool:
    try:
        return Location(url).exists()
    except Exception:
        return False


@contextmanager
def _watched(client: Any, seconds: float) -> Iterator[None]:
    """End the work if the cluster has no worker for `seconds`. Dask itself would wait for ever."""
    from distributed import Future

    ended, deserted = threading.Event(), threading.Event()

    def watch() -> None:
        last_seen = time.monotonic()
        while not ended.wait(min(seconds / 4, 10)):
            with suppress(Exception):
                if client.nthreads():
                    last_seen = time.monotonic()
                elif time.monotonic() > last_seen + seconds:
                    deserted.set()
                    client.cancel([Future(key, client) for key in list(client.futures)])

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    except Exception:
        if deserted.is_set() or client.status != "running":
            raise ClusterLost(
                "The cluster lost its scheduler, or all its workers. Restart it, and run again."
            ) from None
        raise
    finally:
        ended.set()


@contextmanager
def _started(settings: Dask) -> Iterator[None]:
    from distributed import Client, LocalCluster

    report("Starting workers")
    with (
        scratch_folder(settings.scratch) as scratch,
        dask.config.set({"temporary-directory": str(scratch), **_DASK_SETTINGS}),
        dask.config.set(_dashboard_settings(settings.dashboard) if settings.dashboard else {}),
        LocalCluster(
            n_workers=settings.workers,
            threads_per_worker=settings.threads,
            memory_limit=settings.memory_limit or "auto",
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=f"127.0.0.1:{settings.dashboard or 0}",
            scheduler_kwargs={"dashboard": bool(settings.dashboard)},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        # Dask holds a message for up to 10 ms in case more follow, which delays every short round.
        for stream in client.scheduler_comm, *cluster.scheduler.stream_comms.values():
            stream.interval = 0
        if settings.dashboard:
            report(f"Dashboard at {cluster.dashboard_link}")
        yield


def _dashboard_settings(port: int) -> dict[str, Any]:
    if not find_spec("bokeh"):
        raise OptionError("`dask.dashboard` needs Bokeh. Install riskset[dashboard].")
    return {
        # Its style sheets and pictures, and none of the pages of logs.
        "distributed.scheduler.http.routes": ["distributed.http.statics"],
        # By default, any web page that is open in the user's browser could read it.
        "distributed.scheduler.dashboard.bokeh-application.allow_websocket_origin": [
            f"{host}:{port}" for host in ("127.0.0.1", "localhost")
        ],
    }


@contextmanager
def _joined(settings: Dask) -> Iterator[None]:
    from distributed import Client
    from distributed.versions import VersionMismatchWarning

    address = str(settings.scheduler)
    if settings.tls and "://" not in address:
        address = f"tls://{address}"
    if settings.tls and not address.startswith("tls://"):
        raise OptionError("With `dask.tls`, the scheduler's address must start with tls://.")
    options: dict[str, Any] = {"timeout": settings.timeout, "security": _security(settings)}
    report("Connecting to the scheduler")
    try:
        with warnings.catch_warnings(action="ignore", category=VersionMismatchWarning):
            # A client that fails to connect would stay the default one, so another goes first.
            Client(address, set_as_default=False, **options).close()
            client = Client(address, **options)
    except (OSError, ValueError, TypeError) as error:
        raise ResourceError(_unreachable(address, error)) from None
    with client:
        try:
            client.wait_for_workers(settings.workers or 1, timeout=settings.timeout)
        except TimeoutError:
            raise ResourceError(
                f"The scheduler at {address} has {len(client.nthreads())} workers after "
                f"{settings.timeout:g} s, and the run needs {settings.workers or 1}. "
                "Start workers, or raise `dask.timeout`."
            ) from None
        _check_versions(client)
        yield


def _security(settings: Dask) -> Any:
    from distributed import Security

    if settings.tls is None:
        return None
    for key, file in settings.tls:
        if file and not Path(file).is_file():
            raise OptionError(f"`dask.tls.{key}` is {file}, which is not a file.")
    return Security(
        tls_ca_file=settings.tls.ca,
        tls_client_cert=settings.tls.cert,
        tls_client_key=settings.tls.key,
        require_encryption=True,
    )


def _unreachable(address: str, error: BaseException) -> str:
    cause = error.__cause__ or error
    if isinstance(error, TypeError) and address.startswith("tls://"):
        mend = "Give its certificates under `dask.tls`."
    elif isinstance(cause, ssl.SSLError) or "TLS" in str(error):
        mend = (
            "TLS failed. Check that `dask.tls` has this cluster's authority, certificate and key."
        )
    elif isinstance(error, ValueError):
        mend = "Write its address like tcp://host:8786 or tls://host:8786."
    else:
        mend = "Check that it is running, and that the address, and the use of TLS, are right."
    return f"Cannot connect to the scheduler at {address}. {mend}"


def _version_probe() -> Callable[[], str | None]:
    # A nested function travels as code, so it runs even where riskset is absent.
    def installed() -> str | None:
        try:
            import riskset
        except ImportError:
            return None
        return getattr(riskset, "__version__", None)

    return installed


def _check_versions(client: Any) -> None:
    found = client.run(_version_probe())
    # The scheduler unpickles the tasks, so it needs the package too.
    found["the scheduler"] = client.run_on_scheduler(_version_probe())
    mend = f"Install riskset {__version__} there, and restart them."
    if lacking := [name for name, version in found.items() if version is None]:
        raise ResourceError(f"riskset is not installed on {listing(lacking, 4)}. {mend}")
    if others := {name: version for name, version in found.items() if version != __version__}:
        raise ResourceError(
            f"This is riskset {__version__}, but {listing(others, 4)} run "
            f"{listing(sorted(set(others.values())))}. {mend}"
        )
