# A deployment for a team that already runs Prefect workers. `riskset serve` needs none of this.
# NOT RUN: the tests check only that the entry point and its parameters exist.
#
#   python deploy/create_pool.py riskset
#   prefect deploy --prefect-file deploy/prefect.yaml --all
#   prefect worker start --pool riskset     # where riskset is installed and the paths exist

name: riskset
prefect-version: 3.9.8

# The flow comes from the installed package, so there is no code to pull.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: /srv/riskset

deployments:
  - name: nightly
    entrypoint: riskset.flows.orchestration.refit_flow
    parameters:
      config: /srv/riskset/config.yaml
    schedules:
      - cron: "0 2 * * *"
        timezone: UTC
    concurrency_limit:
      limit: 1
      collision_strategy: CANCEL_NEW
    work_pool:
      name: riskset
      job_variables:
        env:
          DO_NOT_TRACK: "1"
          PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY: "false"
          PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS: "false"
