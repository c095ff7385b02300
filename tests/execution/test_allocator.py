import json
import os
import platform
import subprocess
import sys

import pytest

COUNT_FAULTS = """
from resource import RUSAGE_SELF, getrusage
import numpy as np
from riskset.pipelines.execution.allocator import reusing_memory

def faults():
    start = getrusage(RUSAGE_SELF).ru_minflt
    for _ in range(100):
        np.ones(2**17)
    return getrusage(RUSAGE_SELF).ru_minflt - start

before = faults()
with reusing_memory():
    with reusing_memory():
        pass
    inside = faults()
print([before, inside, faults()])
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="The settings are glibc's.")
def test_a_worker_reuses_memory_within_a_job_and_returns_it_afterwards():
    as_dask_starts_it = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    command = [sys.executable, "-c", COUNT_FAULTS]
    before, inside, after = json.loads(subprocess.check_output(command, env=as_dask_starts_it))
    assert inside < before / 10
    assert after > before / 2
