"""The command line. Each command imports what it needs, so that `--help` answers at once."""

import gc
import signal
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from riskset import __version__
from riskset.pipelines.errors import LIMITS, check_length

app = typer.Typer(
    help="Competing-risks survival analysis for health-record cohorts of any size.",
    no_args_is_help=True,
    add_completion=False,
    # A pretty traceback shows local variables, which hold patients.
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_HELD = 3
ConfigPath = Annotated[Path, Argument(metavar="CONFIG", help="A YAML config.")]
Store = Annotated[str, Argument(metavar="STORE", help="The folder or URL of the runs.")]
CohortOption = Annotated[str | None, Option(metavar="PATH", help="In place of cohort.source.")]
StoreOption = Annotated[str | None, Option(metavar="PATH", help="In place of store.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A running Dask scheduler.")]
RunName = Annotated[str | None, Option(metavar="NAME", help="A run's name, or latest.")]


def _count(limit: str, least: int, about: str) -> Any:
    return Option(min=least, max=LIMITS[limit], metavar="N", help=about)


def _version(asked: bool) -> None:
    if asked:
        print(f"riskset {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def init(
    cohort: Annotated[str, Argument(metavar="COHORT", help="A file, a folder or a URL.")],
    out: Annotated[Path, Option(metavar="PATH", help="The config to write.")] = Path(
        "riskset.yaml"
    ),
    time: Annotated[str | None, Option(metavar="COLUMN", help="Follow-up time.")] = None,
    status: Annotated[str | None, Option(metavar="COLUMN", help="How follow-up ended.")] = None,
    censored: Annotated[str | None, Option(metavar="CODE", help="The code of censoring.")] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="Such as cp1251.")] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")] = None,
) -> None:
    """Write a starter config from a cohort's columns."""
    from riskset.flows.cli.starter import write_starter

    write_starter(
        cohort,
        out,
        time=time,
        status=status,
        censored=censored,
        encoding=encoding,
        sheet=sheet,
    )


@app.command()
def check(
    config: ConfigPath,
    cohort: CohortOption = None,
    store: StoreOption = None,
    scheduler: Scheduler = None,
) -> None:
    """Show what a run would use, and list every fault. Nothing is fitted or written."""
    from riskset.flows.cli.commands import check_config
    from riskset.flows.config.load import Overrides, load_config

    check_config(load_config(config, Overrides(cohort, store, scheduler)))


@app.command()
def run(
    config: ConfigPath,
    cohort: CohortOption = None,
    store: StoreOption = None,
    scheduler: Scheduler = None,
    no_prefect: Annotated[
        bool, Option("--no-prefect", help="Run the same steps without Prefect, and start sooner.")
    ] = False,
    force: Annotated[bool, Option("--force", help="Refit what has not changed too.")] = False,
    quiet: Annotated[
        bool, Option("--quiet", help="For output that goes to a log: no tables, and no labels.")
    ] = False,
) -> None:
    """Fit a config's analyses, and store them as a new run."""
    from riskset.flows.cli.commands import run_config
    from riskset.flows.config.load import Overrides

    overrides = Overrides(cohort, store, scheduler)
    try:
        held = run_config(config, overrides, prefect=not no_prefect, force=force, quiet=quiet)
    except Exception as error:
        raise typer.Exit(_told(error, for_log=quiet)) from None
    if held:
        raise typer.Exit(_HELD)


@app.command()
def serve(
    configs: Annotated[list[Path], Argument(metavar="CONFIG...", help="Configs with a schedule.")],
) -> None:
    """Refit each config on its schedule, until stopped."""
    from riskset.flows.cli.commands import serve_schedules

    check_length("configs", configs)
    serve_schedules(configs)


@app.command()
def show(store: Store, run: RunName = None) -> None:
    """List a store's runs and their state, or print one run's tables."""
    from riskset.flows.cli.browse import list_runs, show_run

    if run is None:
        list_runs(store)
    else:
        show_run(store, run)


@app.command()
def promote(
    store: Store, run: Annotated[str, Argument(metavar="RUN", help="A complete run's name.")]
) -> None:
    """Make a run the latest: a held one after review, or an older one."""
    from riskset.flows.cli.browse import promote_run

    promote_run(store, run)


@app.command()
def prune(
    store: Store,
    keep: Annotated[int, _count("keep", 1, "How many complete runs to keep.")],
    dry_run: Annotated[bool, Option("--dry-run", help="Only say what would go.")] = False,
) -> None:
    """Delete old runs. The latest always stays."""
    from riskset.flows.cli.browse import prune_runs

    prune_runs(store, keep, dry_run=dry_run)


@app.command()
def predict(
    store: Store,
    analysis: Annotated[str, Argument(metavar="ANALYSIS", help="Its name in the config.")],
    profiles: Annotated[str, Argument(metavar="PROFILES", help="A file of covariates.")],
    times: Annotated[
        str | None, Option(metavar="T,T,...", help="Horizons. The default is the run's.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="PATH", help="A .csv or .parquet file, in place of printing.")
    ] = None,
    run: RunName = None,
    uncertainty: Annotated[
        str | None, Option(metavar="KIND", help="influence (reads the cohort), bootstrap or none.")
    ] = None,
    codes: Annotated[
        str | None, Option(metavar="PATH", help="A long table of the patients' sparse codes.")
    ] = None,
) -> None:
    """Give the risks of new patients from a stored fit."""
    from riskset.flows.cli.predict import predict_file

    predict_file(
        store,
        analysis,
        profiles,
        times=times,
        out=out,
        run=run,
        uncertainty=uncertainty,
        codes=codes,
    )


@app.command()
def export(
    store: Store,
    out: Annotated[Path, Argument(metavar="OUT", help="A new folder.")],
    run: RunName = None,
    min_count: Annotated[
        int | None,
        Option(min=1, metavar="N", help="Withhold what rests on fewer patients, such as 8."),
    ] = None,
    round_to: Annotated[
        int | None,
        Option(min=1, metavar="N", help="Round the other counts to this. The default is 5."),
    ] = None,
) -> None:
    """Write a run's tables and figures, with disclosure control if asked."""
    from riskset.flows.cli.export import export_run

    export_run(store, out, run, min_count, round_to)


@app.command()
def simulate(
    out: Annotated[str, Argument(metavar="OUT", help="A new folder or URL.")],
    rows: Annotated[int, _count("n", 1, "How many patients.")],
    terms: Annotated[int | None, _count("terms", 1, "How many covariates.")] = None,
    days: Annotated[bool, Option("--days", help="Times in whole days, with many ties.")] = False,
    seed: Annotated[int, Option(min=0, metavar="N")] = 0,
) -> None:
    """Write a simulated cohort as partitioned Parquet."""
    import riskset
    from riskset.flows.cli.terminal import Terminal, say

    with Terminal():
        riskset.simulate(rows, terms=terms, days=days, seed=seed, out=out)
    say(f"Wrote {rows:,} rows. `riskset init` writes a config for them.")


@app.command()
def schema() -> None:
    """Print the JSON Schema of a config, for editors."""
    from riskset.flows.config.schema import json_schema

    print(json_schema(), end="")


def main() -> None:
    """Run a command. It exits with 0 when done, 2 for bad input, 3 for a held run, and else 1."""
    # Asked to stop, a run cleans up as it does on Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    stream: Any
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")
    # Imports make millions of lasting objects, among which each collection would search.
    gc.set_threshold(50_000)
    status = invoke(sys.argv[1:])
    gc.freeze()
    sys.exit(status)


def invoke(arguments: list[str]) -> int:
    """Run the command that `arguments` spell, and give its exit status."""
    try:
        app(arguments, prog_name="riskset")
    except SystemExit as end:
        # Typer gives 130 for an interruption.
        return end.code if end.code in (0, 2, _HELD) else 1
    except Exception as error:
        return _told(error)
    return 0


def _told(error: Exception, *, for_log: bool = False) -> int:
    from riskset.flows.cli.terminal import say
    from riskset.flows.run import faults

    say(f"Error: {faults.for_log(error) if for_log else faults.for_caller(error)}", aside=True)
    return faults.exit_status(error)
