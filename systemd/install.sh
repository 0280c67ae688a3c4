#!/bin/sh
# Installs or upgrades pb-controller as a systemd service. docs/deployment.md lists what goes where.
set -eu

usage="usage: systemd/install.sh [--no-broker] [--agent | --agent-only] [SITE_FOLDER]"
here=$(cd "$(dirname "$0")" && pwd)
source_dir=$(dirname "$here")
venv=/opt/pb-controller
config=/etc/pb-controller
state=/var/lib/pb-controller
units=/etc/systemd/system
# Whatever a site can need in order to be read, run and driven.
extras=ledger,xlsx,dxf,llrp,scpi
# Not whichever is first on the PATH: the service cannot see into home folders.
python=${PYTHON:-/usr/bin/python3}

fail() {
    echo "error: $2" >&2
    exit "$1"
}

install_packages() {
    missing=
    "$python" -c 'import ensurepip' 2>/dev/null || missing=python3-venv
    if $with_broker && [ ! -x /usr/sbin/mosquitto ]; then missing="$missing mosquitto"; fi
    if [ -n "$missing" ]; then
        command -v apt-get >/dev/null || fail 1 "install these first: $missing"
        apt-get update -qq
        # shellcheck disable=SC2086
        DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends $missing
    fi
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        fail 1 "$python is older than 3.11; name another with PYTHON=/path/to/python"
}

install_program() {
    [ -x $venv/bin/pip ] || "$python" -m venv $venv
    $venv/bin/pip install --quiet -c "$source_dir/constraints.txt" "${source_dir}[$extras]"
    ln -sf $venv/bin/pbctl $venv/bin/pbemu /usr/local/bin/
    install -D -m 644 "$here/pb-controller.sysusers" /etc/sysusers.d/pb-controller.conf
    systemd-sysusers /etc/sysusers.d/pb-controller.conf
}

# Exit status 1 only says that the site is not sustainable; the controller still does its best.
check_site() {
    $venv/bin/pbctl check "$1" >/dev/null || [ $? -eq 1 ] || fail 2 "$2"
}

install_site() {
    if [ -z "$site" ] && [ ! -e $config/site.toml ]; then
        site=$source_dir/emulator/pb_emulator/demo/site
        echo "No site was named, so the demo site goes into $config."
    fi
    install -d -m 755 $config
    if [ -n "$site" ] && [ "$(realpath "$site")" != "$(realpath $config)" ]; then
        check_site "$site" "$site was not installed"
        find "$site/" -mindepth 1 -maxdepth 1 ! -name state ! -name '.*' \
            -exec cp -RL --backup=numbered -t $config {} +
    fi
    chown -hR root:pb-controller $config
    chmod -R g+rX,go-w $config
    # `state` is the default state_dir, so commands given this folder find the service's journal.
    ln -sfT $state $config/state
    check_site $config "correct $config/site.toml, then run this again"
}

install_broker() {
    [ -d /etc/mosquitto/conf.d ] ||
        fail 1 "no /etc/mosquitto/conf.d: merge $here/mosquitto.conf by hand, and use --no-broker"
    # A restart drops every client of the broker, so an upgrade does without one where it can.
    if ! cmp -s "$here/mosquitto.conf" /etc/mosquitto/conf.d/pb-controller.conf; then
        install -m 644 -b "$here/mosquitto.conf" /etc/mosquitto/conf.d/pb-controller.conf
        install -D -m 644 "$here/mosquitto-limits.conf" $units/mosquitto.service.d/pb-controller.conf
        systemctl daemon-reload
        systemctl restart mosquitto
    fi
    systemctl enable --quiet --now mosquitto
}

install_units() {
    install -m 644 "$here"/*.service $units/
    systemctl daemon-reload
    if [ "$services" = pb-agent ]; then systemctl disable --quiet --now pb-controller; fi
    for service in $services; do
        systemctl restart "$service" || fail 1 "$service did not start: see journalctl -u $service"
        # Only now: a service that cannot start here would otherwise fail every later upgrade.
        systemctl enable --quiet "$service"
    done
}

site=
with_broker=true
# An upgrade keeps the services that were chosen before.
services=$(for unit in pb-controller pb-agent; do
    if systemctl is-enabled --quiet $unit 2>/dev/null; then printf '%s ' $unit; fi
done)
services=${services% }
services=${services:-pb-controller}
for argument; do
    case $argument in
    --no-broker) with_broker=false ;;
    --agent) services="pb-controller pb-agent" ;;
    --agent-only) services=pb-agent ;;
    -h | --help) echo "$usage" && exit ;;
    -*) fail 2 "$usage" ;;
    *) [ -z "$site" ] || fail 2 "$usage" && site=${argument%/site.toml} ;;
    esac
done
if [ "$services" != pb-controller ] && [ -z "$site" ] && [ ! -e $config/site.toml ]; then
    fail 2 "name a site: the agent needs beacons with a driver, and the demo site has none"
fi
[ -z "$site" ] || [ -f "$site/site.toml" ] || fail 2 "$site is not a folder with a site.toml"
[ "$(id -u)" -eq 0 ] || fail 1 "run this as root"
[ -d /run/systemd/system ] || fail 1 "this machine was not booted with systemd"

if [ "$services" = pb-agent ]; then with_broker=false; fi

umask 022
install_packages
install_program
install_site
if $with_broker; then install_broker; fi
install_units
echo "Running: $services. See it with: pbctl status $config"
