#!/bin/sh
# The Docker testbed: `up`, `down`, or any other Compose command, such as `logs -f controller`.
set -eu

file=$(dirname "$0")/compose.yaml
patience_s=300
export COMPOSE_PROJECT_NAME="${COMPOSE_PROJECT_NAME:-pb-testbed}"

# AGENT=1 drives the beacons through `pbctl agent` and emulated equipment.
left_out="agent equipment"
if [ "${AGENT:-0}" != 0 ]; then
    left_out="beacons-1 beacons-2"
    export BEACON_TABLE=/equipped/beacons.csv
fi

fail() {
    echo "error: $2" >&2
    exit "$1"
}

compose() {
    $compose_program -f "$file" --profile agent "$@"
}

not_yet_healthy() {
    # shellcheck disable=SC2086
    docker inspect --format '{{.Name}} {{.State.Health.Status}}' $containers |
        awk '$2 != "healthy" { printf " %s", substr($1, 2) }'
}

up() {
    compose build >&2 || fail 1 "the image was not built; BASE_IMAGE names another base"
    # shellcheck disable=SC2046,SC2086
    compose up --detach --remove-orphans $(printf ' --scale %s=0' $left_out) >&2 ||
        fail 1 "it did not start; MQTT_PORT, DASHBOARD_PORT and METRICS_PORT name other ports"
    containers=$(compose ps --all --quiet)
    give_up_at=$(($(date +%s) + patience_s))
    while waiting=$(not_yet_healthy) && [ -n "$waiting" ]; do
        if [ "$(date +%s)" -gt $give_up_at ]; then
            compose logs --tail 10 >&2
            fail 1 "not healthy after $patience_s s:$waiting"
        fi
        sleep 1
    done
    echo "Dashboard: http://$(compose port dashboard 8080)/"
    echo "Metrics:   http://$(compose port controller 9464)/metrics"
    echo "Broker:    $(compose port broker 1883)"
    echo "Status:    $0 exec controller pbctl status /site"
}

[ $# -gt 0 ] || fail 2 "usage: $0 up | down | COMPOSE_COMMAND..."
docker info >/dev/null 2>&1 || fail 1 "no Docker engine answers; is it installed and running?"
if docker compose version >/dev/null 2>&1; then
    compose_program="docker compose"
elif command -v docker-compose >/dev/null; then
    compose_program=docker-compose
else
    fail 1 "Docker Compose is not installed"
fi

case $* in
up) up ;;
down) compose down --volumes --remove-orphans ;;
*) compose "$@" ;;
esac
