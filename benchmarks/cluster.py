"""What a cluster gains: Fine-Gray on the registry, on threads and on one, two and eight workers.

python benchmarks/cluster.py [ROWS]
"""

import sys
import time
from functools import partial

import numpy as np
from measure import publish
from meter import Meter, workers
from workloads import registry

REPLICATES = 40


def median_run(job, repeats):
    """The run of median time, and its answer."""
    meters = []
    for _ in range(repeats):
        with Meter() as meter:
            answer = job()
        meters.append(meter)
        time.sleep(0.3)  # so that what one run frees is not charged to the next
    return sorted(meters, key=lambda meter: meter.seconds)[repeats // 2], answer


def main(rows):
    fit = partial(registry.fine_gray, registry.temporary(rows))
    compile_kernels = partial(registry.fine_gray, registry.temporary(500_000), bootstrap=4)
    jobs = {
        "Fit": (fit, 5),
        f"With {REPLICATES} replicates": (partial(fit, bootstrap=REPLICATES), 1),
    }
    found, answers = {}, {}
    for count in (0, 1, 2):
        with workers(count, "10GB"):
            compile_kernels()
            for name, (job, repeats) in jobs.items():
                found[name, count], answer = median_run(job, repeats)
                answers.setdefault(count, answer)
                print(name, count, found[name, count].seconds, flush=True)
    with workers(8, "1.5GB"):
        eight, answers[8] = median_run(fit, 1)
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
    publish("cluster", header, lines, f"The cohort has {rows:,} rows. Targets are in brackets.")
    publish(
        "eight",
        ["Worker", *range(1, 9)],
        [["Tasks", *eight.tasks], ["MB received", *(f"{b / 1e6:.0f}" for b in eight.received)]],
        f"The result has the same bits as on one worker and two. The driver took {eight.cpu:.1f} "
        "s of CPU.",
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5_000_000)
