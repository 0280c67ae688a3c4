"""Commands for the container tests, and a base image that needs no registry."""

import ast
import os
import platform
import shutil
import ssl
import subprocess
import sys
from pathlib import Path

_PIP_KEYS = ("index-url", "extra-index-url", "trusted-host", "proxy", "default-timeout")


def run(*command, expect=0, env=None, stdin=None):
    """Return what it printed. With `expect=None` any exit status will do."""
    done = subprocess.run(
        list(map(str, command)),
        capture_output=True,
        text=True,
        timeout=800,
        input=stdin or "",
        env=os.environ | (env or {}),
    )
    assert expect in (None, done.returncode), done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout.strip()


def make_base_image(folder):
    """A minimal copy of this machine's distribution that gets its packages as this machine does.

    It is kept under its tag. BASE_IMAGE names one to use instead.
    """
    if os.environ.get("BASE_IMAGE"):
        return os.environ["BASE_IMAGE"]
    suite = platform.freedesktop_os_release()["VERSION_CODENAME"]
    tag = f"pb-test-base:{suite}"
    if run("docker", "images", "--quiet", tag):
        return tag
    assert shutil.which("debootstrap") and os.geteuid() == 0, (
        "making a base image takes root and debootstrap; or set BASE_IMAGE=debian:bookworm-slim"
    )
    root = folder / "root"
    options = ["--variant=minbase", "--include=ca-certificates", "--components=" + _components()]
    (root / "etc/dpkg/dpkg.cfg.d").mkdir(parents=True)
    (root / "etc/dpkg/dpkg.cfg.d/unsafe-io").write_text("force-unsafe-io\n")
    # It mounts /proc and /sys in the tree; if it is interrupted, they must not stay there.
    run("unshare", "--mount", "debootstrap", *options, suite, root, _mirror(suite))
    shutil.rmtree(root / "var/cache/apt/archives")
    proxies = run("apt-config", "dump", "Acquire::http::Proxy", "Acquire::https::Proxy")
    (root / "etc/apt/apt.conf.d/tests").write_text(f'{proxies}\nAcquire::Languages "none";\n')
    _copy_pip_settings(root)
    run("tar", "-C", root, "-cf", folder / "root.tar", ".")
    path = "ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
    run("docker", "import", "--change", path, folder / "root.tar", tag)
    shutil.rmtree(folder)
    return tag


def _components():
    return "main,universe" if platform.freedesktop_os_release()["ID"] == "ubuntu" else "main"


def _mirror(suite):
    query = ["--format", "$(REPO_URI)", f"Release: {suite}", "Component: main"]
    origin = "Origin: " + platform.freedesktop_os_release()["ID"].title()
    mirrors = run("apt-get", "indextargets", *query, origin).split()
    assert mirrors, f"apt knows no mirror for {suite}: run apt-get update"
    return mirrors[0]


def _copy_pip_settings(root):
    settings = {}
    for line in run(sys.executable, "-m", "pip", "config", "list").splitlines():
        key, _, value = line.partition("=")
        settings.setdefault(key.rpartition(".")[2], ast.literal_eval(value))
    lines = [f"{key} = {' '.join(settings[key].split())}" for key in _PIP_KEYS if key in settings]
    authorities = settings.get("cert") or ssl.get_default_verify_paths().cafile
    if authorities:
        (root / "etc/pip-authorities.pem").write_bytes(Path(authorities).read_bytes())
        lines.append("cert = /etc/pip-authorities.pem")
    (root / "etc/pip.conf").write_text("\n".join(["[global]", *lines, ""]))
