#!/usr/bin/env bash
# Start or stop a Dask scheduler, its workers and a Prefect server, all under TLS.
#
#   cluster.sh start FOLDER HEAD WORKER_HOST...
#   cluster.sh stop FOLDER
#
# HEAD runs the scheduler and Prefect. Hosts are reached with ssh, except 127.0.0.1 and localhost.
# FOLDER is made, private, at the same path on every host, and holds the certificates, the secret,
# the logs and Prefect's database. Every host needs the same riskset, in the Python at $PYTHON.
set -euo pipefail
umask 077

: "${PYTHON:=python3}"
: "${SCHEDULER_PORT:=8786}"
: "${PREFECT_PORT:=4200}"
: "${WORKERS:=1}"         # processes on each worker host
: "${THREADS:=}"          # of each process; the default shares out the host's cores
: "${MEMORY_LIMIT:=auto}" # of each process, such as 16GB
: "${SCRATCH:=}"          # where workers spill patient rows; the default is in FOLDER
: "${START_SECONDS:=180}"

fail() {
    echo "$*" >&2
    exit 2
}

is_local() { [[ $1 == 127.0.0.1 || $1 == localhost ]]; }

# on HOST COMMAND...
on() {
    if is_local "$1"; then "${@:2}"; else ssh -o BatchMode=yes "$1" "$(printf '%q ' "${@:2}")"; fi
}

# launch HOST NAME COMMAND...: run it in a process group of its own, whose id is noted for `stop`.
launch() {
    # shellcheck disable=SC2016
    on "$1" bash -c 'umask 077; cd "$1"; . ./service.env; set -m
        nohup "${@:3}" >>"$2.log" 2>&1 </dev/null & echo $! >"$2.pid"' _ "$folder" "${@:2}"
}

# certify NAME [EXTENSION]: a key, and a certificate signed by the cluster's own authority.
certify() {
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 825 \
        -subj "/CN=riskset $1" -CA ca.pem -CAkey ca.key -keyout "$1.key" -out "$1.pem" \
        -addext basicConstraints=critical,CA:FALSE ${2:+-addext "$2"} 2>>openssl.log ||
        fail "openssl 3 could not make a certificate: see $folder/openssl.log."
}

write_credentials() {
    if [[ ! -f ca.pem ]]; then
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 3650 \
            -subj "/CN=riskset authority" -addext keyUsage=critical,keyCertSign \
            -keyout ca.key -out ca.pem 2>>openssl.log
        echo "riskset:$(openssl rand -hex 32)" >secret
    fi
    local kind=DNS
    [[ $head =~ ^[0-9.]+$ ]] && kind=IP
    certify server "subjectAltName=$kind:$head"
    certify client

    cat >service.env <<END
export DO_NOT_TRACK=1 PREFECT_SERVER_ANALYTICS_ENABLED=false PREFECT_SERVER_UI_ENABLED=false
export PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS=false
export PREFECT_HOME=\$PWD/prefect PREFECT_SERVER_API_AUTH_STRING=$(<secret)
export PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS=https://$head:$PREFECT_PORT
export PREFECT_SERVER_REGISTER_BLOCKS_ON_START=false
export DASK_TEMPORARY_DIRECTORY=$(printf %q "$scratch")
# TLS does not cover Dask's HTTP pages, so there are none.
export DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES='[]' DASK_DISTRIBUTED__WORKER__HTTP__ROUTES='[]'
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
# Stealing a task would move its whole block to another worker.
export DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING=False
END
    cat >client.env <<END
export PREFECT_API_URL=https://$head:$PREFECT_PORT/api
export PREFECT_API_AUTH_STRING=$(<secret)
export PREFECT_API_SSL_CERT_FILE=$(printf %q "$folder/ca.pem")
END
    cat >dask.yaml <<END
dask:
  scheduler: tls://$head:$SCHEDULER_PORT
  workers: $((WORKERS * ${#workers[@]}))
  tls: {ca: "$folder/ca.pem", cert: "$folder/client.pem", key: "$folder/client.key"}
END
}

wait_for_port() {
    until (: <"/dev/tcp/$head/$2") 2>/dev/null; do
        ((SECONDS < START_SECONDS)) || fail "$1 did not start: see $folder/$1.log on $head."
        sleep 0.5
    done
}

start() {
    head=$1 workers=("${@:2}")
    [[ ! -f hosts ]] || fail "This cluster is running already. Stop it first."
    scratch=${SCRATCH:-$folder}/riskset-scratch
    echo "$scratch" >scratch-path
    write_credentials
    printf '%s\n' "$@" | sort -u >hosts
    for host in $(<hosts); do
        on "$host" mkdir -p -m 700 "$folder" "$scratch"
        # The authority's key stays here. A shared file system needs no copy.
        if ! on "$host" cmp -s - "$folder/server.pem" <server.pem; then
            tar -c ca.pem server.pem server.key service.env | on "$host" tar -x -C "$folder"
        fi
    done

    local tls=(--protocol tls --tls-ca-file ca.pem --tls-cert server.pem --tls-key server.key
        --no-dashboard --dashboard-address 127.0.0.1:0)
    launch "$head" prefect "$PYTHON" -m uvicorn --factory prefect.server.api.server:create_app \
        --host "$head" --port "$PREFECT_PORT" --ssl-certfile server.pem --ssl-keyfile server.key \
        --no-access-log
    launch "$head" scheduler "$PYTHON" -m dask scheduler --host "$head" --port "$SCHEDULER_PORT" \
        "${tls[@]}"
    for i in "${!workers[@]}"; do
        launch "${workers[i]}" "worker-$i" "$PYTHON" -m dask worker "tls://$head:$SCHEDULER_PORT" \
            --host "${workers[i]}" --nworkers "$WORKERS" ${THREADS:+--nthreads "$THREADS"} \
            --memory-limit "$MEMORY_LIMIT" "${tls[@]}"
    done
    wait_for_port scheduler "$SCHEDULER_PORT"
    wait_for_port prefect "$PREFECT_PORT"
    echo "Started. Run \`source $folder/client.env\`, and put this in your config:"
    cat dask.yaml
}

stop() {
    [[ -f hosts ]] || fail "No cluster is running from $folder."
    for host in $(<hosts); do
        # shellcheck disable=SC2016
        on "$host" bash -c 'cd "$1"; shopt -s nullglob
            for file in worker-*.pid scheduler.pi[d] prefect.pi[d]; do
                group=$(<"$file")
                # After a reboot the number may belong to something else, and on a shared
                # file system to another host.
                ps -ww -o args= -p "$group" | grep -q "server\.pem" || continue
                kill -- "-$group"
                for _ in {1..50}; do ps -o stat= -p "$group" | grep -qv Z && sleep 0.1; done
                kill -KILL -- "-$group" 2>/dev/null
                rm "$file"
            done
            rm -rf "$2"' _ "$folder" "$(<scratch-path)"
    done
    rm hosts
}

case ${1:-}:$# in
start:[4-9] | start:??* | stop:2) ;;
*) fail "Usage: cluster.sh start FOLDER HEAD WORKER_HOST... | cluster.sh stop FOLDER" ;;
esac
mkdir -p "$2"
cd "$2"
folder=$PWD
chmod 700 "$folder"
"$1" "${@:3}"
