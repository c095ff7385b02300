"""Independent batches of work on the same blocks: replicates, folds, stretches of a λ grid."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from riskset.pipelines.execution.allocator import reusing_memory
from riskset.pipelines.execution.parts import Parts, thread_count, worker_memory
from riskset.pipelines.execution.progress import checkpoints, report, watching
from riskset.pipelines.execution.tasks import active_client, submit_all, unwrap
from riskset.pipelines.execution.threads import stream_here

Batch = dict[str, Any]

# Dask starts to spill at 60% of a worker's memory, and a batch needs room of its own.
_SHARE_OF_WORKER = 0.3


def farm(
    function: Callable[[Parts[Any], Any], Batch],
    blocks: Parts[Any],
    jobs: Sequence[Any],
    *,
    nbytes: int,
    stage: str,
) -> list[Batch]:
    """`function(blocks, job)` for every job; each returns a dict of arrays.

    When the blocks (`nbytes` in all) fit a worker, one task runs a whole job on its own copy of
    them. Otherwise the jobs take turns, each spreading its passes over the workers. Finished jobs
    are checkpointed under `stage`, which must be unique within the analysis, and the list of jobs
    must not depend on the number of workers.
    """
    kept = checkpoints()
    keys = [f"{stage} {i + 1} of {len(jobs)}" for i in range(len(jobs))]
    done = {i: kept[key] for i, key in enumerate(keys) if key in kept}
    waiting = {i: job for i, job in enumerate(jobs) if i not in done}
    report(stage, len(done), len(jobs))
    for i, batch in _run(function, blocks, waiting, nbytes):
        kept[keys[i]] = done[i] = batch
        report(stage, len(done), len(jobs))
    return [done[i] for i in range(len(jobs))]


def _run(
    function: Callable[..., Batch], blocks: Parts[Any], jobs: dict[int, Any], nbytes: int
) -> Iterator[tuple[int, Batch]]:
    client = active_client()
    if client and nbytes < _SHARE_OF_WORKER * min(worker_memory()):
        from distributed import as_completed

        calls = [(function, job, *blocks.items) for job in jobs.values()]
        futures = dict(zip(submit_all(client, _worker_job, calls), jobs, strict=True))
        for future in as_completed(futures):
            yield futures[future], unwrap(future.result())
    elif not client and len(jobs) >= thread_count():
        calls = [(function, job, *blocks.items) for job in jobs.values()]
        yield from zip(jobs, stream_here(_job, calls, 2), strict=True)
    else:
        for i, job in jobs.items():
            yield i, _job(function, job, *blocks.items)


def _job(function: Callable[..., Batch], job: Any, *blocks: Any) -> Batch:
    with watching(None):
        return function(Parts(blocks), job)


def _worker_job(*call: Any) -> Batch:
    # Not in the driver: a local cluster leaves Dask's variables there, but they never took effect.
    with reusing_memory():
        return _job(*call)
