"""Create a process work pool: `python create_pool.py NAME`.

`prefect work-pool create` makes the server fetch templates from the internet, and this does not.
NOT RUN by the tests.
"""

import riskset.flows.run.server  # noqa: F401, I001 - it must silence Prefect before Prefect is imported

import sys

from prefect import get_client
from prefect.client.schemas.actions import WorkPoolCreate
from prefect.workers.process import ProcessWorker

if __name__ == "__main__":
    template = ProcessWorker.get_default_base_job_template()
    pool = WorkPoolCreate(name=sys.argv[1], type="process", base_job_template=template)
    with get_client(sync_client=True) as client:
        client.create_work_pool(pool, overwrite=True)
