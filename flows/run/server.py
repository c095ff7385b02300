"""Which Prefect server a run talks to: the configured one, or a private one on loopback.

Importing this module switches Prefect's reporting off, so it must come before Prefect itself.
Run as a program, it is that private server.
"""

import asyncio
import gc
import os
import secrets
import shutil
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any
from urllib.parse import urlsplit

from riskset.flows.telemetry import SILENT

_START_SECONDS = 300


@contextmanager
def prefect_server(*, schedules: bool = False, imports: Sequence[str] = ()) -> Iterator[str]:
    """Point Prefect at a server, and give its URL.

    A private one runs `schedules` only if asked. While it starts, this process makes its `imports`.
    """
    from prefect.settings import get_current_settings

    url = get_current_settings().api.url
    if url and is_chosen(url, os.environ):
        _check_configured(url)
        yield url
    else:
        with _private_server(schedules, imports) as url:
            yield url


def is_chosen(url: str, environment: Mapping[str, str]) -> bool:
    """Whether to use Prefect's `url`. A Cloud login, made for other work, is no consent."""
    in_cloud = (urlsplit(url).hostname or "").endswith("prefect.cloud")
    return not in_cloud or bool(environment.get("PREFECT_API_URL"))


def _check_configured(url: str) -> None:
    import httpx
    from prefect import get_client

    from riskset.pipelines.errors import ResourceError

    host = urlsplit(url).netloc.rpartition("@")[2]
    try:
        with get_client(sync_client=True) as client:
            client.read_flows(limit=1)
    except (httpx.HTTPError, RuntimeError) as error:
        response = getattr(error.__cause__ or error, "response", None)
        if getattr(response, "status_code", None) in (401, 403):
            mend = "It refuses the secret: set PREFECT_API_AUTH_STRING."
        else:
            mend = "Start it, unset PREFECT_API_URL, or pass --no-prefect."
        raise ResourceError(f"Cannot use the Prefect server at {host}. {mend}") from None


@contextmanager
def _private_server(schedules: bool, imports: Sequence[str]) -> Iterator[str]:
    import httpx
    from prefect import settings

    from riskset.flows.run.scratch import scratch_folder
    from riskset.pipelines.errors import ResourceError
    from riskset.pipelines.execution.progress import report

    report("Starting Prefect (--no-prefect skips this)" if not schedules else "Starting Prefect")
    secret = f"riskset:{secrets.token_urlsafe(32)}"
    # A proxy must not be asked for this machine.
    for name in ("no_proxy", "NO_PROXY"):
        os.environ[name] = ",".join(filter(None, [os.environ.get(name), "127.0.0.1"]))
    with scratch_folder() as home, (home / "server.log").open("w+") as log:
        environment = {name: v for name, v in os.environ.items() if "PREFECT_" not in name}
        environment |= SILENT | {
            "PREFECT_HOME": str(home),
            "PREFECT_SERVER_API_AUTH_STRING": secret,
            "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": "http://127.0.0.1",
            "PREFECT_SERVER_UI_ENABLED": "false",
            "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
            "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": str(schedules),
        }
        with subprocess.Popen(
            [sys.executable, "-m", __name__, *(["--schedules"] if schedules else [])],
            cwd=home,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
            # Ctrl-C must reach the run first, so that it can still report its end.
            start_new_session=True,
        ) as server:
            for name in imports:
                import_module(name)
            assert server.stdout is not None
            url = f"http://127.0.0.1:{server.stdout.readline().strip()}/api"
            try:
                httpx.get(f"{url}/health", timeout=_START_SECONDS).raise_for_status()
            except httpx.HTTPError:
                log.seek(0)
                raise ResourceError(
                    "Prefect's server did not start. Pass --no-prefect to run without it.",
                    log.read()[-600:],
                ) from None
            chosen: dict[Any, str] = {
                settings.PREFECT_API_URL: url,
                settings.PREFECT_API_AUTH_STRING: secret,
                settings.PREFECT_API_KEY: "",
            }
            with settings.temporary_settings(chosen):
                try:
                    yield url
                finally:
                    _drain()


def _drain() -> None:
    """Send the logs and events that still wait, which would else be sent to a stopped server."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    APILogWorker.drain_all(timeout=5)
    EventsWorker.drain_all(timeout=5)


def _serve(schedules: bool) -> None:
    """Listen on a free port, say which, and end when the parent does, however it ends."""
    listener = socket.create_server(("127.0.0.1", 0))
    print(listener.getsockname()[1], flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    threading.Thread(target=_end_with_parent, daemon=True).start()
    # Prefect builds millions of lasting objects as it starts, and collecting among them is slow.
    gc.disable()

    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=not schedules, final=True)
    if not schedules:
        asyncio.run(_create_tables())
    gc.freeze()
    gc.enable()
    uvicorn.Server(uvicorn.Config(app, log_level="error")).run([listener])


async def _create_tables() -> None:
    """Make the database as it is today. Replaying all of Prefect's migrations takes six seconds."""
    from prefect.server.database import provide_database_interface
    from sqlalchemy.schema import CreateIndex, CreateTable

    database = provide_database_interface()
    engine = await database.engine()
    async with engine.begin() as connection:
        for table in database.Base.metadata.tables.values():
            await connection.execute(CreateTable(table))
            for index in table.indexes:  # Prefect declares some twice.
                await connection.execute(CreateIndex(index, if_not_exists=True))
    await engine.dispose()


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    shutil.rmtree(os.environ["PREFECT_HOME"], ignore_errors=True)
    os._exit(0)


if __name__ == "__main__":
    _serve("--schedules" in sys.argv)
