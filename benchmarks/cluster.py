"""What a cluster gains: Fine-Gray on the registry, on threads and on one, two and eight workers.

python benchmarks/cluster.py [ROWS]
"""

import sys
import time
from collections import Counter, defaultdict
from functools import partial

import numpy as np
from distributed import get_task_stream
from measure import publish
from meter import Meter, workers
from workloads import registry

from riskset.pipelines.execution.parts import Parts

REPLICATES, TURNS, LARGER = 40, 3, 5


def runs(job, repeats):
    """A meter for each run, and the answer."""
    meters = []
    for _ in range(repeats):
        with Meter() as meter:
            answer = job()
        meters.append(meter)
        time.sleep(0.3)  # so that what one run frees is not charged to the next
    return meters, answer


def profile(job):
    """The seconds of one run: in all, and the mean worker's on tasks and on transfers."""
    with get_task_stream() as stream, Meter() as meter:
        job()
    spent = Counter()
    for each in (each for task in stream.data for each in task["startstops"]):
        spent[each["action"]] += (each["stop"] - each["start"]) / len(meter.tasks)
    return meter.seconds, spent["compute"], spent["transfer"]


def empty_round(count=100):
    """The milliseconds of a round that does nothing: in all, and of the driver's CPU."""
    parts = Parts(range(2)).map(abs)
    with Meter() as meter:
        for _ in range(count):
            parts.collect(abs)
    return 1000 * meter.seconds / count, 1000 * meter.cpu / count


def main(rows):
    fit = partial(registry.fine_gray, registry.temporary(rows))
    larger, rounds = registry.temporary(LARGER * rows), []
    compile_kernels = partial(registry.fine_gray, registry.temporary(500_000), bootstrap=4)
    jobs = {
        "Fit": (fit, 3),
        f"With {REPLICATES} replicates": (partial(fit, bootstrap=REPLICATES), 1),
        f"Fit of {LARGER * rows:,} rows": (partial(registry.fine_gray, larger), 1),
    }
    meters, answers, profiles = defaultdict(list), {}, defaultdict(list)
    for count in (0, 1, 2) * TURNS:  # They take turns, since a shared machine's speed drifts.
        with workers(count, "10GB"):
            compile_kernels()
            for name, (job, repeats) in jobs.items():
                own, answer = runs(job, repeats)
                meters[name, count] += own
                answers.setdefault(count, answer)
                print(name, count, *(f"{each.seconds:.1f} s" for each in own), flush=True)
            profiles[count] += [profile(fit)] if count else []
            rounds += [empty_round()] if count == 2 else []
    found = {
        key: sorted(own, key=lambda meter: meter.seconds)[len(own) // 2]
        for key, own in meters.items()
    }
    with workers(8, "1.5GB"):
        [eight], answers[8] = runs(fit, 1)
    assert np.array_equal(answers[1], answers[2]) and np.array_equal(answers[1], answers[8])
    assert np.allclose(answers[0], answers[1], rtol=1e-7, atol=1e-9)

    lines = []
    for name in jobs:
        threads, one, two = (found[name, count] for count in (0, 1, 2))
        ratios = two.seconds / threads.seconds, two.seconds / one.seconds, two.cpu / one.seconds
        lines.append(
            [
                name,
                *(f"{each.seconds:.1f} s" for each in (threads, one, two)),
                *(
                    f"{ratio:.2f}" + " (missed)" * bool(ratio > target)
                    for ratio, target in zip(ratios, (1.5, 0.6, 0.1), strict=True)
                ),
                f"{two.cpu:.2f} s, {sum(two.tasks):,} tasks",
            ]
        )
    header = ["", "Two threads", "One worker", "Two workers", "Two workers over threads (1.5)"]
    header += ["Over one worker (0.6)", "Driver's CPU over one worker (0.1)", "Driver"]
    publish(
        "cluster",
        header,
        lines,
        f"The first two lines have {rows:,} rows. Targets are in brackets.",
    )
    lines = []
    for name, count in ("One worker", 1), ("Two workers", 2):
        total, *busy = sorted(profiles[count])[TURNS // 2]
        lines.append([name, *(f"{each:.2f} s" for each in (total, *busy, total - sum(busy)))])
    wall, cpu = np.median(rounds, axis=0)
    floor = f"A round that does nothing takes {wall:.0f} ms, with {cpu:.0f} ms of the driver's CPU."
    publish(
        "profile", ["The fit", "In all", "Computing", "Receiving rows", "Waiting"], lines, floor
    )
    publish(
        "eight",
        ["Worker", *range(1, 9)],
        [["Tasks", *eight.tasks], ["MB received", *(f"{b / 1e6:.0f}" for b in eight.received)]],
        f"The result has the same bits as on one worker and two. The driver took {eight.cpu:.1f} "
        "s of CPU.",
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5_000_000)
