"""A cron expression, judged by the parser that will run it: that of Prefect's scheduler."""

import asyncio
import re
from concurrent.futures import ThreadPoolExecutor

from riskset.pipelines.errors import warn

_FIELDS = ("minute", "hour", "day of the month", "month", "day of the week")
# A time of day, on every day or on one day of the week, is not worth the seconds of an import.
_PLAIN = re.compile(r"[1-5]?[0-9] (1?[0-9]|2[0-3]|\*) \* \* [0-6*]")


def check_cron(cron: str, timezone: str) -> None:
    """Raise a ValueError unless Prefect can run `cron` as its writer would expect."""
    if _PLAIN.fullmatch(cron):
        return
    fields = cron.split()
    if len(fields) != len(_FIELDS) and not cron.startswith("@"):
        # Prefect takes a sixth field for the seconds, which Quartz and Spring put first.
        raise ValueError(
            f"has a wrong `cron`: it needs five fields ({', '.join(_FIELDS)}). "
            "For seconds, use `interval`"
        )
    if re.search(r"(?i)(^|[\s,])[rh]\b", cron):
        raise ValueError("has a wrong `cron`: random and hashed fields are not supported")
    if not _fires(cron, timezone):
        raise ValueError(f"has a wrong `cron`: {_fault(fields, timezone)}")
    days = fields[2::2]
    if not {"*", "?"} & set(days) and any(day.startswith("*") for day in days):
        warn(
            f"The schedule `{cron}` runs on days that match either the day of the month or the "
            "day of the week, where a system's cron asks for both."
        )


def _fault(fields: list[str], timezone: str) -> str:
    if len(fields) != len(_FIELDS):
        return "Prefect does not know this name. Write five fields"
    for i, name in enumerate(_FIELDS):
        alone = ["*"] * i + [fields[i]] + ["*"] * (len(fields) - i - 1)
        if not _fires(" ".join(alone), timezone):
            return f"bad {name}"
    return "no such day ever comes"


def _fires(cron: str, timezone: str) -> bool:
    import riskset.flows.telemetry  # noqa: F401, I001 - it must come before Prefect

    from prefect.server.schemas.schedules import CronSchedule

    try:
        dates = CronSchedule(cron=cron, timezone=timezone).get_dates(n=1)
        # In a thread, because the caller's may run an event loop already, as a notebook's does.
        with ThreadPoolExecutor(1) as pool:
            return bool(pool.submit(asyncio.run, dates).result())
    except ValueError:
        return False
