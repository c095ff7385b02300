"""Independent batches of work on the same blocks: replicates, folds, stretches of a λ grid."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

from riskset.pipelines.execution.memory import worker_memory
from riskset.pipelines.execution.parts import Parts, Span, share, thread_count
from riskset.pipelines.execution.progress import checkpoints, report, watching
from riskset.pipelines.execution.tasks import active_client, submit, task_name, unwrap
from riskset.pipelines.execution.threads import stream_here

T = TypeVar("T")
Batch = dict[str, Any]

# Dask starts to spill at 60% of a worker's memory, and a batch needs room of its own.
_SHARE_OF_WORKER = 0.3


def farm(
    function: Callable[[T, Any], Batch],
    blocks: T,
    jobs: Sequence[Any],
    *,
    nbytes: int,
    stage: str,
    singly: bool = False,
    division: str = "",
) -> list[Batch]:
    """`function(blocks, job)` for every job; each returns a dict of arrays.

    `blocks` is a `Parts`, or tuples and dataclasses that hold some. When they (`nbytes` in all)
    fit a worker, one task runs a whole job on its own copy of them. Otherwise the jobs take turns,
    each spreading its passes over the workers. Finished jobs are checkpointed under `stage`, which
    must be unique within the analysis, and the list of jobs must not depend on the workers.
    Checkpoints serve only the same `division` of the work into jobs.
    Without a cluster, jobs run side by side on the threads, unless they must go `singly`.
    """
    kept = checkpoints()
    keys = [f"{stage} {i + 1} of {len(jobs)}{division}" for i in range(len(jobs))]
    done = {i: kept[key] for i, key in enumerate(keys) if key in kept}
    waiting = {i: job for i, job in enumerate(jobs) if i not in done}
    report(stage, len(done), len(jobs))
    for i, batch in _run(function, blocks, waiting, nbytes, singly):
        kept[keys[i]] = done[i] = batch
        report(stage, len(done), len(jobs))
    return [done[i] for i in range(len(jobs))]


def _run(
    function: Callable[..., Batch], blocks: Any, jobs: dict[int, Any], nbytes: int, singly: bool
) -> Iterator[tuple[int, Batch]]:
    client = active_client()
    if client and jobs and nbytes < _SHARE_OF_WORKER * min(worker_memory()):
        from distributed import as_completed

        shards: dict[Any, int] = {}
        outline = share(_swapped(blocks, Parts, lambda parts: parts.span(0, len(parts), shards)))
        calls = [(function, job, outline, *shards) for job in jobs.values()]
        placed = submit(client, task_name(function), _on_copy, calls)
        futures = {each.future: i for each, i in zip(placed, jobs, strict=True)}
        for future in as_completed(futures):
            yield futures[future], unwrap(future.result())
    elif not (client or singly) and len(jobs) >= thread_count():
        calls = [(function, job, blocks) for job in jobs.values()]
        yield from zip(jobs, stream_here(_job, calls, 2), strict=True)
    else:
        for i, job in jobs.items():
            yield i, _job(function, job, blocks)


def _job(function: Callable[..., Batch], job: Any, blocks: Any) -> Batch:
    with watching(None):
        return function(blocks, job)


def _on_copy(function: Callable[..., Batch], job: Any, outline: Any, *shards: Any) -> Batch:
    return _job(function, job, _swapped(outline, Span, lambda span: Parts(span.read(shards))))


def _swapped(value: Any, kind: type, swap: Callable[[Any], Any]) -> Any:
    """`value` with `swap` of everything of this `kind` in it."""
    if isinstance(value, kind):
        return swap(value)
    if isinstance(value, tuple):
        members = [_swapped(each, kind, swap) for each in value]
        return type(value)(*members) if hasattr(value, "_fields") else tuple(members)
    if is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in fields(value)]
        return replace(value, **{n: _swapped(getattr(value, n), kind, swap) for n in names})
    return value
