"""What the demo shows: the controller's word, and what really became of the devices."""

from collections import deque
from functools import partial

from rich.console import Group, RenderableType
from rich.panel import Panel
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from pb_controller.model.site import Site
from pb_controller.monitor.console.screen import event_line
from pb_controller.monitor.listening import listen
from pb_emulator.nodes.air import Lived, truth_topic
from pb_emulator.simulation import Result
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import Event, Setpoint, Summary
from pb_proto.mqtt.topics import Topics

_SHOWN_BEACONS = 16
_SHOWN_EVENTS = 3
_TREND_SLOTS = 48
_BLOCKS = "▁▂▃▄▅▆▇█"


class Scoreboard:
    """Expects all devices in one process."""

    def __init__(self, site: Site, link: Link, slots: int, warm_up_slots: int) -> None:
        self._site = site
        self._slots = slots
        self._warm_up_slots = warm_up_slots
        self.lived_slots = 0
        self.result = Result()
        self.summary: Summary | None = None
        self._lived: deque[Lived] = deque(maxlen=_TREND_SLOTS)
        self._events: deque[Event] = deque(maxlen=_SHOWN_EVENTS)
        self._power_w = dict.fromkeys(site.beacons.ids[:_SHOWN_BEACONS], 0.0)
        topics = Topics(site.settings.name)
        link.on(truth_topic(site.settings.name, "+"), self._on_lived)
        listen(link, topics.summary, Summary, self._on_summary)
        listen(link, topics.event, Event, lambda event, _: self._events.append(event))
        for name in self._power_w:
            listen(link, topics.setpoint(name), Setpoint, partial(self._on_setpoint, name))

    @property
    def finished(self) -> bool:
        return 0 < self._slots <= self.lived_slots

    def is_past(self, slots: int) -> bool:
        return self.lived_slots > slots or self.finished

    def line(self) -> str:
        if not self._lived or self.summary is None:
            return "starting"
        last = self._lived[-1]
        return (
            f"slot {self.lived_slots}: {last.radiated_w:.1f} W, lowest battery "
            f"{last.min_energy_j:.2f} J, {self.summary.reports_accepted} reports, "
            f"{last.outages} in outage"
        )

    def __rich__(self) -> RenderableType:
        beacons = self._site.beacons
        lived = list(self._lived)
        trends = Table.grid(padding=(0, 2))
        full_w = beacons.max_power_w.sum()
        full_j = self._site.devices.capacity_j.max()
        trends.add_row("power", Text(_trend([s.radiated_w / (full_w or 1) for s in lived]), "blue"))
        trends.add_row(
            "lowest battery", Text(_trend([s.min_energy_j / full_j for s in lived]), "cyan")
        )
        cells: list[RenderableType] = []
        for row, (name, power_w) in enumerate(self._power_w.items()):
            bar = ProgressBar(
                beacons.max_power_w[row],
                power_w,
                16,
                complete_style="blue",
                finished_style="yellow",
            )
            cells += [Text(name[:10]), bar, f"{power_w:.2f} W  "]
        bars = Table.grid(padding=(0, 1))
        for start in range(0, len(cells), 6):
            bars.add_row(*cells[start : start + 6])
        events = [event_line(event) for event in list(self._events)]
        settings = self._site.settings
        return Panel(
            Group(Text(self.line(), "bold"), trends, "", bars, *events),
            title=Text(f"{settings.name}: {settings.control.policy} at {settings.speed:g}x"),
            subtitle="Ctrl-C ends it" + f", or slot {self._slots}" * (self._slots > 0),
            width=78,
        )

    def _on_lived(self, _topic: str, payload: bytes, _retained: bool) -> None:
        if self.finished:
            return
        lived = Lived.decode(payload)
        result = self.result
        self._lived.append(lived)
        # A run that is cut short in its warm-up still has that much to show.
        if self.lived_slots == self._warm_up_slots:
            result = Result()
        result.device_slots += lived.devices
        result.outages += lived.outages
        weight = lived.devices / result.device_slots
        result.mean_power_w += weight * (lived.radiated_w - result.mean_power_w)
        self.result = result
        self.lived_slots += 1

    def _on_summary(self, summary: Summary, _retained: bool) -> None:
        self.summary = summary

    def _on_setpoint(self, beacon_id: str, setpoint: Setpoint, _retained: bool) -> None:
        self._power_w[beacon_id] = setpoint.power_w * (setpoint.duty or 1.0)


def _trend(shares: list[float]) -> str:
    return "".join(_BLOCKS[min(int(share * len(_BLOCKS)), len(_BLOCKS) - 1)] for share in shares)
