"""The daemon: wait until the site has no other controller, control it, and wait again if ousted."""

import time
from collections.abc import Callable

import structlog

from pb_controller.daemon.control import Control
from pb_controller.daemon.election import Rivals
from pb_controller.daemon.host import Host
from pb_controller.model.site import Site
from pb_controller.monitor.observers import serve
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.topics import Topics

log = structlog.get_logger()


def run_daemon(load: Callable[[], Site]) -> None:
    """Return on SIGTERM or Ctrl-C. `load` is called again on SIGHUP."""
    host = Host(load)
    site = host.site
    log.info(
        "starting",
        site=site.settings.name,
        devices=len(site.devices),
        beacons=len(site.beacons),
        policy=site.settings.control.policy,
    )
    with serve(host):
        while (rivals := _await_vacancy(host)) is not None:
            log.info("in control", term=rivals.highest_term + 1)
            Control(host, rivals.highest_term + 1, rivals.highest_slot).run()
            if not host.mailbox.quitting:
                log.warning("another controller has taken over this site")
    host.supervisor.notify("STOPPING=1", "STATUS=stopped")
    log.info("stopped")


def _await_vacancy(host: Host) -> Rivals | None:
    """On a connection with no will, so that our death is not taken for the controller's."""
    if host.mailbox.quitting:
        return None
    settings, told = host.site.settings, False
    link = Link(settings.mqtt, "standby", retry_s=settings.real_slot_s / 4)
    rivals = Rivals(link, Topics(settings.name), settings.real_slot_s, host.mailbox.post)

    def vacant() -> bool:
        return link.ready.is_set() and time.monotonic() >= rivals.vacant_at

    link.start()
    # The configuration is good. An absent broker must not fail the start-up: we wait for it.
    host.supervisor.notify("READY=1")
    try:
        while not host.mailbox.quitting:
            host.wait(time.monotonic() + min(settings.real_slot_s / 8, 0.25), vacant)
            if vacant():
                rivals.declare_vacant()
                return rivals
            if not link.ready.is_set():
                host.waiting(f"waiting for {link.address}: {link.problem}")
                continue
            host.waiting("standing by: another controller is running this site")
            if not told:
                told = True
                log.warning("another controller is running this site; waiting until it stops")
        return None
    finally:
        link.close()
