"""Emulated equipment and an agent in the test's own process, on a real broker."""

import asyncio
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from pb_controller.agent.equipment import driven_rows
from pb_controller.agent.service import Agent
from pb_emulator.demo.broker import LOOPBACK, free_port
from pb_emulator.equipment.assign import readdressed
from pb_emulator.equipment.bench import Bench
from pb_emulator.truth import load_truth
from support.rig import PATIENCE_S, eventually
from support.sites import make_site

KINDS = ["tasmota", "shelly", "zigbee2mqtt", "llrp", "scpi"]


def equipped_site(drivers, devices_m=((0, 1),), columns=(), **settings):
    """One beacon of 1 W for each driver, 3 m apart. A generator has a 30 dB amplifier."""
    settings["beacon"] = {"max_power_w": 1, **settings.get("beacon", {})}
    beacons_m = [(3 * n, 0) for n in range(len(drivers))]
    site = make_site(devices_m, beacons_m, radio={"frequency_hz": 915e6}, **settings)
    generator = np.array(drivers) == "scpi"
    columns = {
        "driver": drivers,
        "address": ["reader" if d == "llrp" else f"box-{n}" for n, d in enumerate(drivers)],
        "amplifier_db": 30.0 * generator,
        "software_lease": generator,
        **dict(columns),
    }
    beacons = replace(site.beacons, **{key: np.array(values) for key, values in columns.items()})
    return readdressed(replace(site, beacons=beacons), LOOPBACK, free_port)


@contextmanager
def running(coroutine_with_ready):
    """Run `coroutine_with_ready(ready)` on a thread, from `ready()` to the end of the block."""
    ready = threading.Event()
    started = []

    async def main():
        started.extend([asyncio.get_running_loop(), asyncio.current_task()])
        with suppress(asyncio.CancelledError):
            await coroutine_with_ready(ready.set)

    thread = threading.Thread(target=asyncio.run, args=[main()], daemon=True)
    thread.start()
    assert ready.wait(PATIENCE_S)
    loop, task = started
    try:
        yield loop
    finally:
        loop.call_soon_threadsafe(task.cancel)
        thread.join(PATIENCE_S)


@contextmanager
def bench_for(site, rows=None):
    """Its `changes` are (time, beacon id, watts)."""
    bench = Bench(load_truth(site, None, 0), rows or driven_rows(site), LOOPBACK)
    bench.changes = []
    bench.on_change.append(lambda *change: bench.changes.append((time.monotonic(), *change)))
    with running(bench.run) as bench.loop:
        yield bench


@contextmanager
def agent_for(site, watcher, online=None):
    """Entered once the beacons `online` are, by default all."""
    agent = Agent(site, driven_rows(site))
    agent.start()
    try:
        for name in site.beacons.ids if online is None else online:
            watcher.next(f"beacon/{name}/status", lambda s: s["state"] == "online", since=0)
        yield agent
    finally:
        agent.close()


def command(watcher, name, slot, power_w, valid_s=60, **more):
    """Send a setpoint, and return the state that answers it."""
    since = watcher.mark()
    watcher.send(
        f"beacon/{name}/set", {"slot": slot, "power_w": power_w, "valid_s": valid_s, **more}
    )
    return watcher.next(f"beacon/{name}/state", lambda state: state.get("slot") == slot, since)


def silent(bench):
    eventually(lambda: not any(bench.level_w.values()), "silence")
