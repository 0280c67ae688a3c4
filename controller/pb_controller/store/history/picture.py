"""A timeline as a picture: readings, power and events over one time axis. Needs matplotlib."""

import io
from collections import Counter
from datetime import datetime

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from pb_controller.files.output import PICTURE_METADATA
from pb_controller.model.arrays import Floats
from pb_controller.process.terminal import printable
from pb_controller.store.history.timeline import Timeline

_LINE = "#1f5fa8"
_OUTAGE = "#d1495b"
_NO_CONTROL = "#8d8d8d"
_MAX_KINDS = 10
# Each panel's value, its label, and the factor to the label's unit.
_PANELS: dict[str | None, tuple[tuple[str, str, float], ...]] = {
    None: (
        ("energy_j", "Readings (J)", 1),
        ("power_w", "Radiated (W)", 1),
        ("availability", "Devices available (%)", 100),
    ),
    "device": (
        ("energy_j", "Readings (J)", 1),
        ("harvest_w", "Harvest, modelled (mW)", 1e3),
        ("power_w", "Radiated by the site (W)", 1),
    ),
    "beacon": (("power_w", "Radiated (W)", 1),),
}


def draw(site_name: str, timeline: Timeline, picture_format: str) -> bytes:
    panels = _PANELS[timeline.node_type]
    if timeline.is_tag:
        panels = (("packets", f"Packets a {timeline.every}", 1), *panels[1:])
    kinds = Counter(event.kind for event in timeline.events)
    heights = [2.0] * len(panels) + ([0.3 + 0.2 * min(len(kinds), _MAX_KINDS)] if kinds else [])
    figure = Figure(figsize=(10, sum(heights) + 1), layout="constrained")
    all_axes = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[
        :, 0
    ]
    for axes, (key, label, factor) in zip(all_axes, panels, strict=False):
        _draw_panel(axes, timeline, key, factor)
        axes.set_ylabel(label)
    if kinds:
        _draw_events(all_axes[-1], timeline, [kind for kind, _ in kinds.most_common()])
    for axes in all_axes:
        _shade_outages(axes, timeline)
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)

    locator = AutoDateLocator()  # type: ignore[no-untyped-call]
    all_axes[-1].xaxis.set_major_locator(locator)
    all_axes[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    all_axes[-1].set_xlabel("Local time")
    subject = site_name if timeline.node_id is None else f"{timeline.node_id} of {site_name}"
    figure.suptitle(printable(f"{subject}, by {timeline.every}"), parse_math=False)
    handles, labels = all_axes[0].get_legend_handles_labels()
    if legend := dict(zip(labels, handles, strict=True)):
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=4, frameon=False)
    content = io.BytesIO()
    metadata = PICTURE_METADATA if picture_format == "png" else None
    figure.savefig(content, format=picture_format, dpi=110, metadata=metadata)
    return content.getvalue()


def _draw_panel(axes: Axes, timeline: Timeline, key: str, factor: float) -> None:
    """Each sample is a step over its span, and nothing is drawn between spans."""
    spans = ((sample.start_unix_s, sample.end_unix_s) for sample in timeline.samples)
    times = np.array([_local(unix_s) for span in spans for unix_s in (*span, span[1])])
    values = factor * _steps(timeline, key)
    if key != "energy_j":
        axes.plot(times, values, color=_LINE, linewidth=1.2)
    elif timeline.every == "slot" and timeline.node_id is not None:
        axes.plot(times[1::3], values[1::3], ".-", color=_LINE, markersize=3, linewidth=0.6)
    else:
        axes.plot(times, values, color=_LINE, linewidth=1.2, label="mean reading")
        is_site = timeline.node_id is None
        upper = values if is_site else _steps(timeline, "max_energy_j")
        label = "down to the lowest" if is_site else "lowest to highest"
        lower = _steps(timeline, "min_energy_j")
        axes.fill_between(times, lower, upper, color=_LINE, alpha=0.2, linewidth=0, label=label)
    if key != "availability":
        axes.set_ylim(0, 1.08 * axes.get_ylim()[1])


def _steps(timeline: Timeline, key: str) -> Floats:
    """Three points a sample: at its start, at its end, and NaN there if a gap follows."""
    samples = timeline.samples
    values = np.array([sample.values.get(key) for sample in samples], dtype=float)
    start_s = np.array([sample.start_unix_s for sample in samples])
    end_s = np.array([sample.end_unix_s for sample in samples])
    pause_s = np.append(start_s[1:], np.inf) - end_s
    joined = np.where(np.abs(pause_s) < (end_s - start_s) / 2, values, np.nan)
    return np.column_stack([values, values, joined]).ravel()


def _shade_outages(axes: Axes, timeline: Timeline) -> None:
    """The site's picture has the devices' outages as a panel, so it shades only gaps in control."""
    for node_id, colour, label in (
        (timeline.node_id, _OUTAGE, "outage"),
        (None, _NO_CONTROL, "no control"),
    ):
        outages = [outage for outage in timeline.outages if outage.node_id == node_id]
        if outages and (node_id or colour == _NO_CONTROL):
            starts = [_local(outage.start_unix_s) for outage in outages]
            ends = [_local(outage.end_unix_s) for outage in outages]
            axes.broken_barh(
                [(start, end - start) for start, end in zip(starts, ends, strict=True)],  # type: ignore[misc]
                (0, 1),
                transform=axes.get_xaxis_transform(),
                color=colour,
                alpha=0.25,
                label=label,
            )


def _draw_events(axes: Axes, timeline: Timeline, kinds: list[str]) -> None:
    """A row for each kind; the rarest share the last."""
    labels = kinds if len(kinds) <= _MAX_KINDS else [*kinds[: _MAX_KINDS - 1], "other events"]
    row_of = {kind: min(row, _MAX_KINDS - 1) for row, kind in enumerate(kinds)}
    times = np.array([_local(event.unix_s) for event in timeline.events])
    axes.plot(times, [row_of[event.kind] for event in timeline.events], "k|", markersize=8)
    axes.set_yticks(range(len(labels)), list(map(printable, labels)), size=8, parse_math=False)
    axes.set_ylim(len(labels) - 0.4, -0.6)


def _local(unix_s: float) -> datetime:
    return datetime.fromtimestamp(unix_s)
