from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest

import riskset
from riskset.pipelines.errors import ResourceError
from riskset.pipelines.execution.memory import check_blocks, check_sort, free_memory
from riskset.pipelines.execution.progress import watching

ROWS = 40_000


def cohort(whole_days):
    rng = np.random.default_rng(0)
    time = rng.uniform(1, 100, ROWS)
    table = {"status": rng.integers(3, size=ROWS), "x": rng.normal(size=ROWS)}
    return riskset.Cohort(pd.DataFrame(table | {"time": time.round() if whole_days else time}))


def test_blocks_larger_than_memory_and_disks_are_refused(on_cluster):
    check_blocks(10**9, "A job")
    with pytest.raises(ResourceError, match=r"would take 552,000\.0 TB.* Add workers"):
        check_sort(10**15, 160)


@pytest.mark.parametrize(
    ("fit", "what"),
    [
        (riskset.aalen_johansen, "The curves"),
        (lambda cohort: riskset.cause_specific_cox(cohort, "x"), "The baseline"),
    ],
)
def test_a_table_by_time_that_cannot_fit_is_refused_before_the_sort(monkeypatch, fit, what):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=5_000_000))
    stages = []
    refusal = rf"{what}, at about .* distinct times, needs .* Round the times"
    with (
        watching(lambda stage, *_: stages.append(stage)),
        pytest.raises(ResourceError, match=refusal),
    ):
        fit(cohort(whole_days=False))
    assert not [stage for stage in stages if "Sort" in stage or "Count" in stage]
    assert len(fit(cohort(whole_days=True)).summary())


@pytest.mark.parametrize(
    ("membership", "folder", "files"),
    [
        ("0::/pod/job", "pod", ("memory.max", "memory.current", "inactive_file")),
        (
            "5:cpu:/\n4:memory:/elsewhere",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_free_memory_in_a_container_is_what_its_limit_leaves(tmp_path, membership, folder, files):
    group = tmp_path / "sys/fs/cgroup" / folder
    (group / "job").mkdir(parents=True)
    (group / "job" / files[0]).write_text("max\n")
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(membership + "\n")
    assert free_memory(tmp_path) > 10**7
    (group / files[0]).write_text("9000000\n")
    (group / files[1]).write_text("5000000\n")
    (group / "memory.stat").write_text(f"anon 7\n{files[2]} 1000000\n")
    assert free_memory(tmp_path) == 5_000_000
