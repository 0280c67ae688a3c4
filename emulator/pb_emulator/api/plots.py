"""The pictures of a run and of a comparison. The colours are safe for colour-blind readers."""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from pb_controller.api.figures import for_notebooks
from pb_controller.model.arrays import Floats
from pb_emulator.api.run import Run
from pb_emulator.intervals import mean_and_interval

_BLUE = "#0072B2"
_VERMILION = "#D55E00"
_COLOURS = (_BLUE, _VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MOST_LINES = 100  # more batteries than this hide one another
_MOST_LABELS = 20
_SECONDS_PER_HOUR = 3600


def run_figure(run: Run) -> Figure:
    figure = Figure((10, 8), layout="constrained")
    batteries, total, beacons = figure.subplots(3, sharex=True, height_ratios=[3, 2, 2])
    hours = run.time_s / _SECONDS_PER_HOUR
    _draw_batteries(batteries, run, hours)

    total_w = run.power_w.sum(axis=1)
    total.plot(hours, total_w, color=_BLUE, lw=1)
    measured = hours[[run.warm_up, -1]]
    total.plot(measured, [run.mean_power_w] * 2, "k--", lw=1, label="mean after the warm-up")
    if failed := [event.slot - 1 for event in run.policy_failures if event.slot]:
        label = "policy failed; predictive decided"
        total.plot(hours[failed], total_w[failed], "x", color=_VERMILION, ms=4, label=label)
    total.set(ylabel="summed power (W)", ylim=(0, None))

    ids = run.site.beacons.ids
    extent = (0, hours[-1], len(ids) - 0.5, -0.5)
    image = beacons.imshow(
        run.power_w.T, "Blues", aspect="auto", interpolation="nearest", extent=extent, vmin=0
    )
    named = range(0, len(ids), -(-len(ids) // _MOST_LABELS))
    beacons.set_yticks(named, [ids[row] for row in named], fontsize=7, parse_math=False)
    beacons.set(xlabel="time (h)", ylabel="beacon")
    figure.colorbar(image, ax=beacons, label="power (W)", pad=0.01)

    for axes in (batteries, total):
        _tidy(axes)
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, fontsize=9)
    title = f"{run.site.settings.name}, {run.policy}: {run.mean_power_w:.2f} W"
    figure.suptitle(f"{title}, outage {run.outage:.3%}", parse_math=False)
    return for_notebooks(figure)


def comparison_figure(runs_by_label: dict[str, list[Run]]) -> Figure:
    figure = Figure((10, 4.2 + 0.35 * len(runs_by_label)), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=[1 + 0.35 * len(runs_by_label), 3.2])
    top = figure.add_subfigure(grid[0])
    power, outage = top.subplots(1, 2, sharey=True)
    lowest = figure.add_subfigure(grid[1]).subplots()
    for row, ((label, runs), colour) in enumerate(zip(runs_by_label.items(), cycle(_COLOURS))):
        for axes, values, text in (
            (power, [run.mean_power_w for run in runs], "{:.1f} W"),
            (outage, [run.outage for run in runs], "{:.2%}"),
        ):
            mean, half = mean_and_interval(values)
            half = float(np.nan_to_num(half))
            bars = axes.barh(row, mean, xerr=[[min(half, mean)], [half]], color=colour)
            axes.bar_label(bars, [text.format(mean)], padding=4, fontsize=9)
        first = runs[0]
        hours = first.time_s / _SECONDS_PER_HOUR
        lowest.plot(hours, _charge(first).min(axis=1), color=colour, lw=1, label=label)

    power.set_yticks(range(len(runs_by_label)), list(runs_by_label), parse_math=False)
    power.invert_yaxis()
    power.set(xlabel="summed power (W)", xlim=(0, 1.15 * power.get_xlim()[1]))
    outage.set(xlabel="outage", xlim=(0, max(1.2 * outage.get_xlim()[1], 0.01)))
    outage.xaxis.set_major_formatter(PercentFormatter(1))
    lowest.set(xlabel="time (h)", ylabel=f"lowest battery, seed {first.seed}", ylim=(0, None))
    lowest.yaxis.set_major_formatter(PercentFormatter(1))
    lowest.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, fontsize=9)
    for axes in (power, outage, lowest):
        _tidy(axes)
    seeds = f"Means over {len(runs)} seeds, with 95% confidence" if len(runs) > 1 else "One seed"
    top.suptitle(seeds, fontsize=10)
    return for_notebooks(figure)


def _draw_batteries(axes: Axes, run: Run, hours: Floats) -> None:
    charge = _charge(run)
    if charge.shape[1] <= _MOST_LINES:
        lines = axes.plot(hours, charge, color="grey", alpha=0.25, lw=0.5)
        lines[0].set_label("each device")
    else:
        low, high = np.quantile(charge, [0.05, 0.95], axis=1)
        axes.fill_between(hours, low, high, color="grey", alpha=0.3, lw=0, label="90% of devices")
    axes.plot(hours, np.median(charge, axis=1), color=_BLUE, label="median")
    axes.plot(hours, charge.min(axis=1), color=_VERMILION, lw=1, label="lowest")
    if (out := run.in_outage.any(axis=1)).any():
        axes.plot(hours[out], np.zeros(out.sum()), "k|", clip_on=False, label="outage")
    axes.set(ylabel="battery, of its capacity", ylim=(0, 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _charge(run: Run) -> Floats:
    return run.energy_j / run.site.devices.capacity_j


def _tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_axisbelow(True)
    axes.grid(alpha=0.25)
