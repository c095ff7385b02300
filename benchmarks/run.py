"""Run the workloads beside the peers that are installed. With names, only print those."""

import sys
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
from measure import (
    at_rest,
    in_new_process,
    largest_shares,
    machine_rates,
    peak_memory,
    publish,
    seconds,
)

AREAS = ("registry", "hazards", "parametric", "case_base", "validation", "treatment")
HEADER = ["Workload", "riskset", "Peer", "Ratio", "Target, goal", "Peak memory", "Growth", "Floor"]
MISSED_HEADER = ["Missed", "Time", "The target needs", "Floor", "Where one core's time goes"]
MOST_DESIGNS, MOST_TIME_GROWTH, MOST_MEMORY_GROWTH = 3, 12, 10


def workloads():
    return {w.name: w for area in AREAS for w in import_module(f"workloads.{area}").WORKLOADS}


def memory(name, scale):
    """The peak over what the imports and compiled kernels hold, and the design matrix's size."""
    workload = workloads()[name]
    workload.run(workload.data(0.02))
    before = at_rest()
    data = workload.data(scale)
    with peak_memory() as peak:
        workload.run(data)
    design = 8 * len(data) * (data.shape[1] - 2) if isinstance(data, pd.DataFrame) else None
    return peak.bytes - before, design


def timings(name):
    workload = workloads()[name]
    small, data = workload.data(0.1), workload.data(1)
    answer = workload.run(data)
    times = [[seconds(partial(workload.run, rows)) for _ in range(5)] for rows in (small, data)]
    return times, answer, workload.floor(data) if workload.floor else None


def profile(name):
    workload = workloads()[name]
    data = workload.data(1)
    workload.run(data)
    return largest_shares(lambda: workload.run(data))


def at_most(ratio, most):
    return f"{ratio:.1f}×" + " (missed)" * bool(ratio > most)


def lines(workload, rates):
    """The workload's line, and the line of its profile if it is too slow."""
    # A shared machine's speed drifts, so riskset runs on both sides of the peer.
    before, answer, floor = in_new_process(timings, workload.name)
    found = workload.peer(workload.data(1))
    after, *_ = in_new_process(timings, workload.name)
    tenth, time = np.median(np.hstack([before, after]), axis=1)
    (less, _), (peak, design) = (in_new_process(memory, workload.name, s) for s in (0.1, 1))
    least = floor and floor[0] / rates[0] + floor[1] / rates[1]
    peer, ratio, missed, slow = f"{workload.peer_name}: not installed", "", False, None
    if found:
        gap = np.abs(answer - found.answer).max() / np.abs(found.answer).max()
        agree, needed = gap <= workload.tolerance, found.seconds / workload.target
        peer = f"{found.name or workload.peer_name}: {found.seconds:.3g} s"
        ratio = f"**{found.seconds / time:,.0f}×**" if agree else f"answers differ by {gap:.0e}"
        missed = bool(not agree or time > needed)
        if time > needed:
            shares = in_new_process(profile, workload.name)
            slow = [
                workload.title,
                *(f"{each:.3g} s" if each else "" for each in (time, needed, least)),
                ", ".join(f"`{name}` {share:.0%}" for name, share in shares),
            ]
    large = design and design > 5e7
    line = [
        workload.title,
        f"{time:.2g} s" if time < 1 else f"{time:.2f} s",
        peer,
        ratio,
        f"{workload.target:,}×{' (missed)' * missed}, {workload.goal:,}×",
        f"{peak / 1e6:,.0f} MB" + (f", {at_most(peak / design, MOST_DESIGNS)}" if large else ""),
        f"{at_most(time / tenth, MOST_TIME_GROWTH)}, "
        f"{at_most(peak / max(less, 1e6), MOST_MEMORY_GROWTH)}",
        f"{time / least:.1f}×" if least else "",
    ]
    return line, slow


def main(names):
    known, rates = workloads(), machine_rates()
    if unknown := set(names) - set(known):
        sys.exit(f"{Path(__file__).name} has no {sorted(unknown)}. It has {list(known)}.")
    rows, profiles = [], []
    for name in names or known:
        line, slow = lines(known[name], rates)
        print(*line, sep="  ", flush=True)
        rows.append(line)
        if slow:
            print("   ", *map(": ".join, zip(MISSED_HEADER[1:], slow[1:], strict=True)), sep="  ")
            profiles.append(slow)
    if not names:
        floor = f"The floor is at {rates[0] / 1e9:.0f} GB/s and {rates[1] / 1e9:.0f} GFLOP/s."
        publish("workloads", HEADER, rows, floor)
        publish("missed", MISSED_HEADER, profiles, "" if profiles else "No workload is too slow.")
    return any("(missed)" in cell for row in rows for cell in row)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
