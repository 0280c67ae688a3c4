"""The installed service, under a real systemd."""

import json
import re

import pytest

from support.rig import eventually

pytestmark = [pytest.mark.containers, pytest.mark.timeout(900)]

SITE = "/etc/pb-controller"
EMULATORS = "pb-emulator@beacon pb-emulator@device"


def slot(machine):
    return int((re.findall(r"^slot (\d+)", machine.show("StatusText")) or [0])[0])


def runs_on(machine):
    """Wait for a slot to complete, and return its number."""
    before = slot(machine)
    return eventually(lambda: (now := slot(machine)) > before and now, "another slot")


def says(machine, text):
    eventually(lambda: text in machine.show("StatusText"), f"{text!r} in the status line")


def summary(machine):
    return json.loads(machine.sh("mosquitto_sub -t pb/demo/summary -R -C 1 -W 30"))


@pytest.fixture(scope="module")
def service(machine):
    """As installed, and then with slots of a second and a watchdog to match."""
    says(machine, "slot 1:")
    machine.sh(f"""
        sed -i '1i speed = 120' {SITE}/site.toml
        mkdir /etc/systemd/system/pb-controller.service.d
        printf '[Service]\\nWatchdogSec=4s\\nTimeoutStopSec=4s\\n' \
            > /etc/systemd/system/pb-controller.service.d/quick.conf
        systemctl daemon-reload
        systemctl restart pb-controller
        systemctl start {EMULATORS}
    """)
    return machine


def test_it_runs_unprivileged_and_confined(service):
    eventually(lambda: summary(service)["reports_accepted"] == 64, "every device's report")
    status = service.sh(f"cat /proc/{service.show('MainPID')}/status")
    assert not re.search(r"Uid:\s+0\b", status)
    assert re.search(r"CapBnd:\s+0+\n", status) and re.search(r"NoNewPrivs:\s+1", status)
    verdict = service.sh("systemd-analyze security pb-controller").splitlines()[-1]
    print(verdict)
    assert float(re.search(r": (\d+\.\d)", verdict)[1]) <= 1.5
    units = (
        "pb-controller.service pb-agent.service pb-beacon@b00.service pb-emulator@device.service"
    )
    assert service.sh(f"systemd-analyze verify {units} 2>&1") == ""
    assert service.show("UnitFileState") == "enabled"
    assert service.show("LimitNOFILE", "mosquitto") == "262144"
    service.sh(f"pbctl status {SITE} && pbctl replay {SITE}")


def test_reload(service):
    pid = service.show("MainPID")
    service.sh(f"echo d64,3,3,0 >> {SITE}/devices.csv; systemctl reload pb-controller")
    eventually(lambda: summary(service)["devices"] == 65, "the added device")
    service.sh(f"echo d65,here,3,0 >> {SITE}/devices.csv; systemctl reload pb-controller")
    says(service, "reload refused: /etc/pb-controller/devices.csv:67")
    assert "reload refused" in service.sh("journalctl -u pb-controller -p err")
    runs_on(service)
    service.sh(f"sed -i '/^d6[45]/d' {SITE}/devices.csv; systemctl reload pb-controller")
    eventually(lambda: "refused" not in service.show("StatusText"), "a clean status line")
    assert service.show("MainPID") == pid


@pytest.mark.parametrize(("signal", "said"), [("KILL", "'signal'"), ("STOP", "'watchdog'")])
def test_killed_or_hung_it_is_restarted(service, signal, said):
    before, pid = runs_on(service), service.show("MainPID")
    service.sh(f"kill -{signal} {pid}")
    eventually(lambda: service.show("MainPID") not in ("0", pid), "a new process")
    assert runs_on(service) > before
    assert "state recovered" in service.sh(f"journalctl _PID={service.show('MainPID')}")
    assert f"Failed with result {said}" in service.sh("journalctl -u pb-controller")


def test_the_watchdog_is_fed_while_the_broker_is_away(service):
    service.sh("systemctl stop mosquitto")
    says(service, "connection refused")
    service.sh("systemctl restart pb-controller")  # returns only once it says that it is ready
    pid, began = service.show("MainPID"), int(service.show("WatchdogTimestampMonotonic"))
    eventually(lambda: int(service.show("WatchdogTimestampMonotonic")) > began + 6e6, "feeding")
    service.sh("systemctl start mosquitto")
    runs_on(service)
    assert service.show("MainPID") == pid


def test_a_bad_configuration_is_not_retried(service):
    service.sh(f"sed -i '1i sped = 1' {SITE}/site.toml; systemctl restart pb-controller", expect=1)
    assert (service.show("SubState"), service.show("ExecMainStatus")) == ("failed", "2")
    eventually(lambda: "site.toml:1" in service.sh("journalctl -u pb-controller"), "the cause")
    service.sh(f"sed -i 1d {SITE}/site.toml; systemctl start pb-controller")


def test_templates_run_single_nodes(service):
    service.sh(f"systemctl stop {EMULATORS}; systemctl start pb-beacon@b03 pb-device@d07")
    eventually(lambda: summary(service)["beacons_down"] == 14, "one beacon to be left")
    service.sh("mosquitto_sub -t pb/demo/device/d07/battery -C 1 -W 30")
    service.sh("systemctl stop pb-beacon@b03 pb-device@d07")


def test_the_agent_is_restarted_and_silences_a_generator(service):
    table = f"{SITE}/beacons.csv"
    service.sh(f"""
        cp {table} /root/beacons.csv
        /opt/pb-controller/bin/python -m pb_emulator.equipment.assign \
            {SITE} /root/equipped 127.0.0.1
        cp /root/equipped/beacons.csv {table}
        systemctl restart pb-controller pb-emulator@equipment pb-emulator@device pb-agent
    """)
    eventually(lambda: "driving 15" in service.show("StatusText", "pb-agent"), "the agent")
    eventually(lambda: "power_w" in service.sh("journalctl -u pb-emulator@equipment"), "radiation")
    pid = service.show("MainPID", "pb-agent")
    service.sh(f"kill -KILL {pid}; systemctl kill --signal KILL pb-controller")
    service.sh("systemctl stop pb-controller")

    def air_w():
        return json.loads(service.sh("mosquitto_sub -t 'pbemu/demo/air/+' -C 1 -W 30"))["level_w"]

    eventually(lambda: service.show("MainPID", "pb-agent") not in ("0", pid), "a new process")
    eventually(lambda: not any(air_w()), "silence")
    service.sh(f"""
        systemctl stop pb-agent pb-emulator@equipment
        cp /root/beacons.csv {table}
        systemctl restart pb-controller pb-emulator@device
    """)


def test_the_documented_way_to_secure_the_broker(service):
    service.sh(f"""
        cd /etc/mosquitto
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=broker \
            -addext subjectAltName=IP:127.0.0.1 -keyout certs/broker.key -out certs/broker.crt
        pbctl acl {SITE} --emulator > pb-controller.acl
        install -m 600 /dev/null pb-controller.passwords
        install -d -m 700 /etc/credstore
        for user in controller emulator; do
            echo secret-of-$user > /etc/credstore/pb-$user.mqtt-password
            mosquitto_passwd -b pb-controller.passwords $user secret-of-$user
        done
        chown mosquitto:mosquitto certs/broker.key pb-controller.acl pb-controller.passwords
        chmod 600 certs/broker.key pb-controller.acl pb-controller.passwords
        cp /source/systemd/mosquitto-tls.conf conf.d/pb-controller-tls.conf
        systemctl restart mosquitto
    """)
    says(service, "it wants mqtt.username")
    service.sh(f"""
        printf '[mqtt]\\nport = 8883\\nusername = "controller"\\nca_file = "%s"\\n' \
            /etc/mosquitto/certs/broker.crt >> {SITE}/site.toml
        systemctl restart pb-controller {EMULATORS}
    """)
    runs_on(service)
    watch = "mosquitto_sub -u controller -P secret-of-controller -R -C 1 -W 30 -t"
    service.sh(f"{watch} pb/demo/beacon/b00/state; {watch} pb/demo/device/d00/battery")
    assert "secret-of" not in service.sh("journalctl")


def test_installing_again_keeps_the_site_and_the_state(service):
    before, site = runs_on(service), service.sh(f"cat {SITE}/site.toml")
    broker = service.show("MainPID", "mosquitto")
    service.sh("/source/systemd/install.sh")
    assert runs_on(service) > before
    assert service.sh(f"cat {SITE}/site.toml") == site
    assert service.show("MainPID", "mosquitto") == broker
