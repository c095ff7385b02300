# One image for the scheduler, the workers and `riskset serve`, so that their versions agree.
# NOT RUN: this image has not been built.
#
#   docker build -f deploy/Dockerfile -t riskset .

FROM python:3.11-slim

COPY pyproject.toml constraints.txt README.md /tmp/riskset/
COPY src/riskset/__init__.py src/riskset/py.typed /tmp/riskset/src/riskset/
COPY kernels /tmp/riskset/kernels
COPY pipelines /tmp/riskset/pipelines
COPY flows /tmp/riskset/flows
RUN pip install --no-cache-dir --constraint /tmp/riskset/constraints.txt \
        "/tmp/riskset[delta,files,s3]" \
    && rm -r /tmp/riskset \
    && useradd --create-home --uid 1000 riskset \
    && install -d -o riskset -m 700 /scratch /runs

USER riskset
WORKDIR /home/riskset
ENV DO_NOT_TRACK=1 \
    NUMBA_CACHE_DIR=/home/riskset/.numba \
    DASK_TEMPORARY_DIRECTORY=/scratch \
    DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING=False \
    DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES="[]" \
    DASK_DISTRIBUTED__WORKER__HTTP__ROUTES="[]"

CMD ["riskset", "--help"]
