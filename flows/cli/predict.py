"""`riskset predict`: the risks of a file of patients as one long table, written as it is made."""

import json
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from riskset.flows.cli.terminal import say
from riskset.flows.run.cohorts import open_cohort
from riskset.pipelines.cohort.code_column import CODES
from riskset.pipelines.cohort.profiles import profile_tables
from riskset.pipelines.errors import DataError, OptionError, RisksetWarning
from riskset.pipelines.models import specification_of
from riskset.pipelines.models.stored import load_fit
from riskset.pipelines.results.access import profile_columns
from riskset.pipelines.results.fit import Fit
from riskset.pipelines.results.store.runs import open_run
from riskset.pipelines.tables.files import inert

_CELLS_AT_ONCE = 2**20


def predict_file(
    store: str,
    analysis: str,
    profiles: str,
    *,
    times: str | None,
    out: Path | None,
    run: str | None,
    uncertainty: str | None,
    codes: str | None = None,
) -> None:
    """Predict as the stored analysis did, for other profiles and perhaps other times."""
    if out and out.suffix.lower() not in (".csv", ".parquet"):
        raise OptionError("`--out` must end in .csv or .parquet.")
    if out and out.exists() and Path(profiles).exists() and out.samefile(profiles):
        raise OptionError("`--out` is the file of profiles. Choose another name.")
    attrs = open_run(store, run).attrs
    config = json.loads(attrs["config"])
    with warnings.catch_warnings(record=True, action="always", category=RisksetWarning) as caught:
        cohort = open_cohort(config["cohort"]) if uncertainty == "influence" else None
        fit = load_fit(store, analysis, attrs["run"], cohort=cohort)
        if not specification_of(fit.model).traits.predicts:
            raise OptionError(f"`{analysis}` gives no risks for patients. Name a model.")
        settings = config["analyses"][analysis]
        horizons = _numbers(times) if times else settings.get("times")
        if not horizons:
            raise OptionError("The run has no `times`. Give some, such as --times 12,60.")
        options = settings.get("predict", {}) | {"uncertainty": uncertainty, "band": False}
        id = config["cohort"].get("id", "id" if "build" in config["cohort"] else None)
        tables = _risk_tables(fit, profiles, id, horizons, options | {"codes": codes})
        if out:
            _write_file(tables, out)
        else:
            _write_csv(tables, sys.stdout)
    for note in dict.fromkeys(str(w.message) for w in caught if w.category is RisksetWarning):
        say(f"Note: {note}", aside=True)


def _numbers(text: str) -> list[float]:
    try:
        return [float(each) for each in re.split(r"[,\s]+", text.strip())]
    except ValueError:
        raise OptionError("`--times` must be numbers with commas between, such as 12,60.") from None


def _risk_tables(
    fit: Fit, path: str, id: str | None, times: list[float], options: dict[str, Any]
) -> Iterator[pd.DataFrame]:
    """A row for each profile, cause and time. Profiles are numbered from 0, in the file's order."""
    done, step = 0, max(1, _CELLS_AT_ONCE // len(times))
    axes = ["profile", "cause", "time"]
    columns = [name for name in profile_columns(fit) if name != CODES]
    if CODES in profile_columns(fit) and not options["codes"]:
        raise OptionError("This analysis has `codes()`. Give the patients' own with --codes.")
    for table in profile_tables(path, columns, id):
        for start in range(0, len(table), step):
            batch = table[start : start + step]
            cube = fit.predict(batch, times, **options)
            if id in batch and id not in cube.coords:
                name = f"{id}_" if id in cube.variables else id
                cube = cube.assign_coords({name: ("profile", batch[id].to_numpy())})
            cube = cube.assign_coords(profile=cube.profile + done)
            done += cube.sizes["profile"]
            figures = [name for name in cube.data_vars if set(cube[name].dims) <= set(axes)]
            labels = [name for name in cube.coords if cube[name].dims == ("profile",)]
            labels.sort(key=lambda name: name != id)
            long = cube[figures].to_dataframe(axes).reset_index()
            yield long[list(dict.fromkeys(["profile", *labels, *axes, *figures]))]
    if not done:
        raise DataError("`profiles` has no rows.")


def _write_file(tables: Iterator[pd.DataFrame], out: Path) -> None:
    """Write a private file, which appears only when it is whole."""
    partial = out.with_name(f".{out.name}.{os.getpid()}")
    try:
        partial.touch(mode=0o600)
    except OSError as error:
        raise OptionError(f"Cannot write {out}: {error.strerror}.") from None
    try:
        if out.suffix.lower() == ".csv":
            with partial.open("w", encoding="utf-8", newline="") as file:
                _write_csv(tables, file)
        else:
            first = pa.Table.from_pandas(next(tables), preserve_index=False)
            with pq.ParquetWriter(partial, first.schema) as writer:
                writer.write_table(first)
                for table in tables:
                    writer.write_table(pa.Table.from_pandas(table, first.schema, False))
        partial.replace(out)
    finally:
        partial.unlink(missing_ok=True)
    say(f"Wrote {out}.", aside=True)


def _write_csv(tables: Iterator[pd.DataFrame], file: IO[str]) -> None:
    for i, table in enumerate(tables):
        for name in table.select_dtypes(exclude=["number", "bool"]):
            table[name] = table[name].map(inert)
        table.rename(columns=inert).to_csv(file, index=False, header=i == 0, lineterminator="\n")
