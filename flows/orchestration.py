"""The Prefect flow and its schedules. Prefect gets paths, counts and columns, never a value."""

import riskset.flows.run.server  # noqa: I001 - it must silence Prefect before Prefect is imported

import logging
import time
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from prefect import flow, get_run_logger, serve, states, task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.schedules import Cron, Interval
from prefect.types.entrypoint import EntrypointType

from riskset.flows.run import faults
from riskset.flows.config.load import Config, Overrides, load_config
from riskset.flows.run.observer import Observer
from riskset.flows.run.refit import Published, refit

_SECONDS_BETWEEN_LOGS = 30


class Failed(Exception):
    """What Prefect is told of a failure. It has no cause, because Prefect stores those too."""


@dataclass
class _Caller:
    """The terminal that started a flow in this process, which may see what Prefect must not."""

    observer: Observer = field(default_factory=Observer)
    result: Published | Exception | None = None


_caller: ContextVar[_Caller] = ContextVar("caller")


class _Tasks(Observer):
    """Runs each step as a task, and passes everything on to the caller's own observer."""

    def __init__(self, inner: Observer) -> None:
        self.inner = inner
        self.logged = "", 0.0

    def step(self, name: str, work: Callable[[], None]) -> None:
        errors: list[Exception] = []

        @task(name=name, task_run_name=name, cache_policy=NO_CACHE, persist_result=False)
        def guarded() -> None:
            try:
                return self.inner.step(name, work)
            except Exception as error:
                errors.append(error)
            raise Failed(faults.for_log(errors[0]))

        try:
            return guarded()
        except Failed:
            pass
        raise errors[0]

    def progress(self, stage: str, done: int, total: int | None) -> None:
        self.inner.progress(stage, done, total)
        if stage != self.logged[0] or time.monotonic() > self.logged[1] + _SECONDS_BETWEEN_LOGS:
            self.logged = stage, time.monotonic()
            get_run_logger().info(f"{stage}: {done} of {total}" if total else stage)

    def note(self, text: str) -> None:
        self.inner.note(text)
        get_run_logger().info(text)


@flow(name="riskset", persist_result=False, log_prints=False)
def refit_flow(
    config: str,
    cohort: str | None = None,
    store: str | None = None,
    scheduler: str | None = None,
    force: bool = False,
) -> Any:
    """Fit the analyses of the config at the path `config`, and store them as a run."""
    caller = _caller.get(_Caller())
    try:
        settings = load_config(config, Overrides(cohort, store, scheduler))
        outcome = caller.result = refit(settings, _Tasks(caller.observer), force=force)
    except Exception as error:
        failure = caller.result = error
    except BaseException as signal:
        # An interruption can land while an error that quotes the data is being handled.
        signal.__cause__ = signal.__context__ = None
        raise
    else:
        if outcome.held:
            message = f"Run {outcome.run} is held for review. {' '.join(outcome.held)}"
            return states.Failed(name="Held", message=message)
        if outcome.skipped:
            return states.Completed(name="Skipped", message=f"Unchanged since run {outcome.run}.")
        return states.Completed(message=f"Stored as run {outcome.run}.")
    raise Failed(faults.for_log(failure))


def run_flow(config: Config, overrides: Overrides, observer: Observer, *, force: bool) -> Published:
    """Run the flow here, inside `prefect_server`, for a caller who sees its errors in full."""
    caller = _Caller(observer)
    _caller.set(caller)
    _leave_terminal_to_caller()
    named = refit_flow.with_options(flow_run_name=config.path.stem)
    state = named(str(config.path), *overrides, force, return_state=True)
    if isinstance(caller.result, Published):
        return caller.result
    raise caller.result or Failed(state.message)


def serve_configs(configs: Sequence[Config], announce: Callable[[str], None]) -> None:
    """Refit each config on its schedule, until interrupted. Each refit reads its config anew."""
    stems = [config.path.stem for config in configs]
    with riskset.flows.run.server.prefect_server(schedules=True) as url:
        deployments: list[Any] = [
            refit_flow.to_deployment(
                stem if stems.count(stem) == 1 else f"{stem}-{stems[: i + 1].count(stem)}",
                parameters={"config": str(config.path)},
                schedule=_schedule(config),
                # A refit that falls due during another is dropped: the next one sees the same data.
                concurrency_limit=ConcurrencyLimitConfig(
                    limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW
                ),
                entrypoint_type=EntrypointType.MODULE_PATH,
            )
            for i, (stem, config) in enumerate(zip(stems, configs, strict=True))
        ]
        announce(url)
        # With no spare slots, late refits would queue here and never meet that limit.
        serve(*deployments, print_starting_message=False, limit=2 * len(deployments))


def _schedule(config: Config) -> Any:
    when = config.schedule
    assert when is not None
    if when.interval:
        return Interval(timedelta(seconds=when.interval), timezone=when.timezone)
    return Cron(str(when.cron), timezone=when.timezone)


def _leave_terminal_to_caller() -> None:
    for handler in logging.getLogger().handlers:
        handler.addFilter(lambda record: not record.name.startswith("prefect"))
    logging.getLogger("prefect._internal").setLevel(logging.ERROR)
