# Scheduled refits on one machine, with a scheduler and two workers in containers.
# NOT RUN.
#
#   PROJECT=/srv/riskset docker compose -f deploy/compose.yaml up --build
#
# $PROJECT holds config.yaml and the cohort. In the config, set `store: /runs/NAME` and
# `dask: {scheduler: "tcp://scheduler:8786", workers: 2}`.

x-riskset: &riskset
  image: riskset
  pull_policy: never
  init: true
  restart: unless-stopped
  volumes:
    - ${PROJECT:?Set PROJECT to the folder of config.yaml}:/project:ro
    - runs:/runs

services:
  scheduler:
    <<: *riskset
    # Only one service builds the image: builds that export the same tag at once collide.
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: dask scheduler --host scheduler --no-dashboard --dashboard-address 127.0.0.1:0

  worker:
    <<: *riskset
    command: >-
      dask worker tcp://scheduler:8786 --nthreads 2 --memory-limit 4GB
      --no-dashboard --dashboard-address 127.0.0.1:0
    deploy: {replicas: 2}
    depends_on: [scheduler]

  serve:
    <<: *riskset
    command: riskset serve /project/config.yaml
    depends_on: [worker]

volumes:
  runs:

# No port is published and nothing can call out. For S3, remove `internal`.
networks:
  default: {internal: true}
