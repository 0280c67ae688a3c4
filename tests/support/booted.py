"""A container that has booted systemd, with as little reach into this machine as that allows.

It is not privileged, shares no namespace or folder with the machine, cannot set the clock, load
modules or reboot, and sees only its own control group. The SYS_ capabilities are what
systemd needs to build the units' sandboxes.
"""

import secrets
import subprocess
from pathlib import Path

from support.containers import run
from support.rig import eventually
from support.sites import ROOT

_MASKED = """
    systemd-udevd.service systemd-udev-trigger.service getty.target getty@.service
    console-getty.service systemd-sysctl.service systemd-modules-load.service modprobe@.service
    kmod-static-nodes.service systemd-binfmt.service proc-sys-fs-binfmt_misc.automount
    proc-sys-fs-binfmt_misc.mount sys-kernel-config.mount sys-kernel-debug.mount
    sys-kernel-tracing.mount sys-fs-fuse-connections.mount dev-hugepages.mount
    systemd-remount-fs.service systemd-random-seed.service systemd-pstore.service
    systemd-repart.service systemd-timesyncd.service systemd-logind.service
    systemd-journald-audit.socket timers.target
"""
_CAPABILITIES = """
    CHOWN DAC_OVERRIDE FOWNER FSETID KILL SETFCAP SETGID SETPCAP SETUID SYS_ADMIN SYS_CHROOT
    SYS_PTRACE
"""
_RECIPE = """
FROM {base}
RUN apt-get update && apt-get install --yes --no-install-recommends systemd dbus mosquitto-clients \
    && rm -f /usr/sbin/policy-rc.d && systemctl mask {masked}
ENV container=docker
"""
_BOOT = """
    until [ -e /run/may-boot ]; do sleep 0.1; done
    mount -t cgroup2 cgroup2 /sys/fs/cgroup || mount -o remount,bind,rw /sys/fs/cgroup
    mount --make-rshared /
    exec /lib/systemd/systemd
"""
_SOURCES = "pyproject.toml constraints.txt README.md LICENSE proto controller emulator systemd"


class Booted:
    def __init__(self):
        self.name = f"pb-test-systemd-{secrets.token_hex(4)}"

    def boot(self, base_image):
        recipe = _RECIPE.format(base=base_image, masked=" ".join(_MASKED.split()))
        run("docker", "build", "--tag", "pb-test-systemd", "-", stdin=recipe)
        container = run(
            *("docker", "run", "--detach", "--name", self.name, "--cgroupns=private"),
            *("--cap-drop=ALL", *(f"--cap-add={name}" for name in _CAPABILITIES.split())),
            *("--memory=2g", "--pids-limit=500", "--tmpfs=/run", "--tmpfs=/run/lock"),
            *("pb-test-systemd", "sh", "-ec", _BOOT),
        )
        pid = run("docker", "inspect", "--format", "{{.State.Pid}}", container)
        groups = Path("/proc", pid, "cgroup").read_text().splitlines()
        assert any(line.startswith("0::") and container in line for line in groups), (
            "the engine gave the container no cgroup v2 subtree of its own, so it is not booted"
        )
        self.sh("touch /run/may-boot")
        eventually(
            lambda: self.sh("systemctl is-system-running", None) in ("running", "degraded"),
            "systemd to boot",
        )

    def copy_source(self):
        names = [name for name in _SOURCES.split() if (ROOT / name).exists()]
        archive = subprocess.check_output(
            ["tar", "-C", ROOT, "--exclude=__pycache__", "-c", *names]
        )
        self.sh("mkdir -p /source")
        subprocess.run(["docker", "cp", "-", f"{self.name}:/source"], input=archive, check=True)

    def sh(self, script, expect=0):
        return run("docker", "exec", self.name, "sh", "-ec", script, expect=expect)

    def show(self, key, unit="pb-controller"):
        return self.sh(f"systemctl show --value --property {key} {unit}")

    def remove(self):
        run("docker", "rm", "--force", "--volumes", self.name, expect=None)
