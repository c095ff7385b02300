"""Run a config on SLURM jobs, through dask-jobqueue: `python slurm.py CONFIG JOBS`.

NOT RUN. Set the queue, the sizes and the network interface for your site. The cohort, the store and
this Python must be on a file system that the nodes share. The config needs the certificates under
`dask.tls`, and they serve the scheduler and the workers too.
"""

import os
import subprocess
import sys

import dask
from dask_jobqueue import SLURMCluster
from distributed import Security

from riskset.flows.config.load import load_config

PROCESSES = 4  # in each job
QUEUE_SECONDS = 4 * 3600  # how long the jobs may take to start


def main(config: str, jobs: int) -> int:
    """Start the jobs, run the config on them, and give its exit status."""
    tls = load_config(config).dask.tls
    if tls is None:
        sys.exit("Other users share these nodes, so the config needs `dask.tls`.")
    # dask-jobqueue hands a missing key to the workers as the word None.
    files = {
        f"tls_{role}_{part}": file
        for role in ("scheduler", "worker", "client")
        for part, file in (("cert", tls.cert), ("key", tls.key or tls.cert))
    }
    # TLS does not cover Dask's HTTP pages, so there are none.
    dask.config.set({"distributed.scheduler.http.routes": []})
    dask.config.set({"distributed.scheduler.work-stealing": False})
    with SLURMCluster(
        queue="compute",
        cores=16,
        processes=PROCESSES,
        memory="128GB",
        walltime="04:00:00",
        interface="ib0",
        local_directory="$TMPDIR",
        job_script_prologue=["umask 077", "export DASK_DISTRIBUTED__WORKER__HTTP__ROUTES='[]'"],
        protocol="tls://",
        security=Security(tls_ca_file=tls.ca, require_encryption=True, **files),
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        cluster.scale(jobs=jobs)
        try:
            cluster.wait_for_workers(PROCESSES * jobs, timeout=QUEUE_SECONDS)
        except TimeoutError:
            sys.exit(f"The workers did not start in {QUEUE_SECONDS} s. See squeue and slurm-*.out.")
        command = ["run", config, "--no-prefect", "--scheduler", cluster.scheduler_address]
        return subprocess.run([sys.executable, "-m", "riskset.flows.cli", *command]).returncode


if __name__ == "__main__":
    os.umask(0o077)
    sys.exit(main(sys.argv[1], int(sys.argv[2])))
