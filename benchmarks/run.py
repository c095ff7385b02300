"""Run the workloads beside the peers that are installed. With names, only print those."""

import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
from measure import in_new_process, machine_rates, peak_memory, publish, resident, seconds

AREAS = ("registry", "hazards", "parametric", "case_base", "validation", "treatment")
HEADER = ["Workload", "riskset", "Peer", "Ratio", "Target, goal", "Peak memory", "Growth", "Floor"]


def workloads():
    return {w.name: w for area in AREAS for w in import_module(f"workloads.{area}").WORKLOADS}


def memory(name, scale):
    """The peak over what the imports and compiled kernels hold, and the design matrix's size."""
    workload = workloads()[name]
    workload.run(workload.data(0.02))
    before = resident()
    data = workload.data(scale)
    with peak_memory() as peak:
        workload.run(data)
    design = 8 * len(data) * (data.shape[1] - 2) if isinstance(data, pd.DataFrame) else None
    return peak.bytes - before, design


def timings(name):
    workload = workloads()[name]
    small, data = workload.data(0.1), workload.data(1)
    answer = workload.run(data)
    times = [seconds(lambda rows=rows: workload.run(rows), 5) for rows in (small, data)]
    return times, answer, workload.floor(data) if workload.floor else None


def line(workload, rates):
    (tenth, time), answer, floor = in_new_process(timings, workload.name)
    (less, _), (peak, design) = (in_new_process(memory, workload.name, s) for s in (0.1, 1))
    peer, ratio, verdict = f"{workload.peer_name}: not installed", "", ""
    if found := workload.peer(workload.data(1)):
        gap = np.abs(answer - found.answer).max() / np.abs(found.answer).max()
        peer, times = (
            f"{found.name or workload.peer_name}: {found.seconds:.3g} s",
            found.seconds / time,
        )
        ratio = (
            f"**{times:,.0f}×**" if gap <= workload.tolerance else f"answers differ by {gap:.0e}"
        )
        verdict = "" if gap <= workload.tolerance and times >= workload.target else " (missed)"
    least = floor and floor[0] / rates[0] + floor[1] / rates[1]
    return [
        workload.title,
        f"{time:.2g} s" if time < 1 else f"{time:.2f} s",
        peer,
        ratio,
        f"{workload.target:,}×{verdict}, {workload.goal:,}×",
        f"{peak / 1e6:,.0f} MB"
        + (f" ({peak / design:.1f}× design)" if design and design > 5e7 else ""),
        f"{time / tenth:.1f}×, {peak / max(less, 1e6):.1f}×",
        f"{time / least:.1f}×" if least else "",
    ]


def main(names):
    known, rates = workloads(), machine_rates()
    if unknown := set(names) - set(known):
        sys.exit(f"{Path(__file__).name} has no {sorted(unknown)}. It has {list(known)}.")
    rows = []
    for name in names or known:
        rows.append(line(known[name], rates))
        print(*rows[-1], sep="  ", flush=True)
    if not names:
        floor = f"The floor is at {rates[0] / 1e9:.0f} GB/s and {rates[1] / 1e9:.0f} GFLOP/s."
        publish("workloads", HEADER, rows, floor)
    return any("(missed)" in row[4] for row in rows)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
