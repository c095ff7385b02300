"""The commands that take a config: check, run and serve."""

import shlex
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from riskset.flows.cli.browse import say_attrition, show_run
from riskset.flows.cli.terminal import Terminal, say
from riskset.flows.config.load import Config, Overrides, load_config
from riskset.flows.run import faults
from riskset.flows.run.analysis import recorded_warnings
from riskset.flows.run.cluster import running_cluster
from riskset.flows.run.inputs import Inputs
from riskset.flows.run.preflight import Needs, survey
from riskset.flows.run.refit import refit
from riskset.pipelines.errors import OptionError, listing
from riskset.pipelines.execution.memory import size, worker_memory
from riskset.pipelines.readers.files import redacted

_WHILE_PREFECT_STARTS = "riskset.flows.orchestration", "prefect.flow_engine", "matplotlib.figure"


def run_config(
    path: Path, overrides: Overrides, *, prefect: bool, force: bool, quiet: bool
) -> bool:
    """Make a run, print its results, and say whether it is held for review."""
    config = load_config(path, overrides)
    with Terminal() as terminal:
        if prefect:
            from riskset.flows.run.server import prefect_server

            with prefect_server(imports=_WHILE_PREFECT_STARTS):
                from riskset.flows.orchestration import run_flow

                outcome = run_flow(config, overrides, terminal, force=force)
        else:
            outcome = refit(config, terminal, force=force)
    if quiet:
        say(f"The results are in {config.store}/{outcome.run}.")
    else:
        show_run(config.store, outcome.run)
    if outcome.held:
        say(f"Held for review. {' '.join(outcome.held)}", aside=True)
        say(
            f"To accept the run: riskset promote {shlex.quote(config.store)} {outcome.run}",
            aside=True,
        )
    return bool(outcome.held)


def check_config(config: Config) -> None:
    """Print what each analysis would use, then raise every fault."""
    with Terminal():
        inputs = Inputs(config)
        with running_cluster(config.dask), ExitStack() as previews, recorded_warnings():
            for each in inputs.built:
                previews.enter_context(each.previewed())
            found, memory = survey(inputs, config.analyses), worker_memory()
    if (attrition := inputs.cohort.attrition) is not None:
        say_attrition(attrition.reset_index().to_dict("records"))
        say()
    for name, needs in found.needs.items():
        if needs.rows:
            say(f"{name} ({config.analyses[name].model})")
            for label, text in _described(needs, memory).items():
                say(f"  {label:<13}{text}")
            for note in needs.notes:
                say(f"  {'Note':<13}{note}")
            say()
    faults.raise_all(found.faults)
    say("No faults found.")


def _described(needs: Needs, memory: list[int]) -> dict[str, str]:
    rows = needs.rows
    assert rows is not None
    counts = {code: f"{code}: {count:,}" for code, count in rows.status_counts.items()}
    events = [counts.pop(cause) for cause in rows.causes]
    lines = {
        "Rows": f"{rows.n_rows:,}, followed up to {rows.max_time:g}",
        "Events": ", ".join(events) or "none",
        "Censored": ", ".join(counts.values()) or "none",
        "Missing": f"values in {rows.n_dropped:,} more rows" if rows.n_dropped else "none",
    }
    if needs.block_bytes:
        lines["Terms"] = f"{len(needs.terms):,}: {listing(needs.terms, 20)}"
        lines["Memory"] = f"about {size(needs.block_bytes)} of {size(sum(memory))}"
    if needs.cube_bytes:
        lines["Predictions"] = f"{size(needs.cube_bytes)}; profiles: {needs.n_profiles:,}"
    return lines


def serve_schedules(paths: Sequence[Path]) -> None:
    """Check that the configs can be served side by side, and serve them."""
    configs = [load_config(path) for path in paths]
    owners: dict[str, Config] = {}
    for config in configs:
        if config.schedule is None:
            raise OptionError(
                f'{config.path.name} has no `schedule`. Add one, such as {{cron: "0 2 * * *"}}.'
            )
        if (owner := owners.setdefault(config.store, config)) is not config:
            raise OptionError(f"{owner.path} and {config.path} share a store. Give each its own.")

    from riskset.flows.orchestration import serve_configs

    names = ", ".join(config.path.name for config in configs)
    serve_configs(configs, lambda url: say(f"Serving {names} through {redacted(url)}."))
