"""Time, memory, the machine's floor, and the tables that they go into."""

import cProfile
import gc
import pstats
import re
import threading
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from riskset.pipelines.execution.allocator import give_back
from riskset.pipelines.execution.threads import as_task

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"


def seconds(function, repeats=1):
    """The median time of `repeats` calls."""
    times = []
    for _ in range(repeats):
        gc.collect()
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def largest_shares(function, count=8):
    """The functions that take most of the time of `function()` on one core, with their shares."""
    gc.collect()
    with as_task(), cProfile.Profile() as profile:
        function()
    shares, found = Counter(), pstats.Stats(profile)
    for (_, _, name), (_, _, own, *_) in found.stats.items():
        shares[re.sub(r"<(?:built-in )?method '?([\w.]+).*", r"\1", name)] += own / found.total_tt
    return shares.most_common(count)


def resident():
    return psutil.Process().memory_info().rss


def at_rest():
    """`resident` without what a warm-up freed, which would hide a part of the next peak."""
    give_back()
    return resident()


@contextmanager
def peak_memory(read=resident, every=0.002):
    """Watch `read()`; the largest value is in `.bytes` afterwards."""
    peak, done = SimpleNamespace(bytes=read()), threading.Event()

    def watch():
        while not done.wait(every):
            peak.bytes = max(peak.bytes, read())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()


def in_new_process(function, *arguments):
    """So that memory which an earlier measurement freed cannot hide this one's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def machine_rates():
    """Bytes streamed and floating-point operations a second, on all cores."""
    cores = psutil.cpu_count()
    tall, square = [np.ones((250_000, 100)) for _ in range(cores)], np.ones((1000, 1000))
    with threadpool_limits(1), ThreadPoolExecutor(cores) as pool:
        stream = seconds(lambda: list(pool.map(np.dot, tall, [np.ones(100)] * cores)), 7)
        product = seconds(lambda: list(pool.map(np.dot, [square] * cores, [square] * cores)), 7)
    return cores * tall[0].nbytes / stream, cores * 2e9 / product


def publish(name, header, rows, footer=""):
    """Print a table, and put it between the marks called `name` in docs/performance.md."""
    lines = [header, ["---"] * len(header), *rows] if rows else []
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    table = f"{table}\n\n{footer}".strip()
    print(table)
    marks = re.compile(f"(<!-- {name} -->).*?(<!-- /{name} -->)", re.DOTALL)
    PAGE.write_text(marks.sub(lambda found: f"{found[1]}\n{table}\n{found[2]}", PAGE.read_text()))
