"""The study's pictures. Lines differ in mark as well as in colour."""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import FuncFormatter, MaxNLocator

from pb_controller.api.figures import as_png
from pb_controller.files.output import write_output
from pb_controller.model.settings.control import PAPER_THRESHOLD_J
from pb_controller.model.site import Site
from pb_emulator.study.points import Point
from pb_emulator.study.trials import PAPER_BEACONS

# Label, colour and mark, by method and policy.
SERIES = {
    ("chebyshev", "lp"): ("chebyshev + lp (the paper)", "#D55E00", "s"),
    ("kmeans", "lp"): ("kmeans + lp", "#E69F00", "v"),
    ("chebyshev", "approx"): ("chebyshev + approx", "#CC79A7", "D"),
    ("optimized", "lp"): ("optimized + lp", "#009E73", "^"),
    ("optimized", "predictive"): ("optimized + predictive (default)", "#0072B2", "o"),
}
_LINEAR_BELOW = 1e-4  # the outage axis is logarithmic above this, and so can show zero
_OWN_STYLES = (("#000000", "X"), ("#56B4E9", "P"), ("#999999", "*"))


def series_of(points: Sequence[Point]) -> dict[tuple[str, str], tuple[str, str, str]]:
    """`SERIES`, and then one for each user's policy among the points."""
    own = sorted({(point.method, point.policy) for point in points} - set(SERIES))
    styles = zip(own, cycle(_OWN_STYLES))
    return SERIES | {key: (" + ".join(key), *style) for key, style in styles}


def draw_placements(sites: dict[str, Site], path: Path) -> None:
    """Each method on the same devices; a circle reaches a beacon's farthest device."""
    figure = Figure((6.4, 3.1 * len(sites)), layout="constrained")
    for axes, (method, site) in zip(figure.subplots(len(sites)), sites.items(), strict=True):
        devices_m = site.devices.position_m
        beacons_m = site.beacons.position_m
        nearest = site.links.near_source[:, 0]
        radius_m = np.zeros(len(beacons_m))
        np.maximum.at(radius_m, nearest, np.linalg.norm(devices_m - beacons_m[nearest], axis=1))
        colour = SERIES[method, "predictive" if method == "optimized" else "lp"][1]
        for centre_m, radius in zip(beacons_m, radius_m, strict=True):
            axes.add_artist(Circle(centre_m[:2], radius, color=colour, alpha=0.15))
        axes.scatter(*devices_m.T[:2], s=10, c="black", label="device")
        axes.scatter(*beacons_m.T[:2], s=60, c=colour, marker="^", label="beacon")
        title = f"{method}: farthest device {radius_m.max():.2f} m from a beacon"
        axes.set(title=title, xlabel="x (m)", ylabel="y (m)", aspect="equal")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    write_output(path, as_png(figure))


def draw_thresholds(points: Sequence[Point], full_w: float, path: Path) -> None:
    chosen = [point for point in points if point.beacons == PAPER_BEACONS]
    _draw_sweep(chosen, "threshold_j", f"threshold (J), with {PAPER_BEACONS} beacons", full_w, path)


def draw_counts(points: Sequence[Point], full_w: float, path: Path) -> None:
    chosen = [point for point in points if point.threshold_j == PAPER_THRESHOLD_J]
    _draw_sweep(
        chosen, "beacons", f"beacons, at a threshold of {PAPER_THRESHOLD_J} J", full_w, path
    )


def _draw_sweep(points: list[Point], key: str, x_label: str, full_w: float, path: Path) -> None:
    """`full_w` is one beacon's highest power."""
    figure = Figure((10, 4.4), layout="constrained")
    power, outage = figure.subplots(1, 2)
    for series, (label, colour, mark) in series_of(points).items():
        line = [point for point in points if (point.method, point.policy) == series]
        x = [getattr(point, key) for point in line]
        for axes, pairs in (
            (power, [(point.power_w, point.power_ci_w) for point in line]),
            (outage, [(point.outage, point.outage_ci) for point in line]),
        ):
            mean, half = np.transpose(pairs)
            axes.plot(x, mean, color=colour, marker=mark, ms=5, label=label, clip_on=False)
            axes.fill_between(x, (mean - half).clip(0), mean + half, color=colour, alpha=0.15, lw=0)
    power.plot(x, [full_w * point.beacons for point in line], "k:", label="full power", zorder=1)
    power.set(ylabel="summed power (W)", xlabel=x_label, ylim=(0, None))
    outage.set_yscale("symlog", linthresh=_LINEAR_BELOW, linscale=0.6)
    outage.set(ylabel="outage", xlabel=x_label, ylim=(0, 1))
    outage.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    for axes in (power, outage):
        axes.xaxis.set_major_locator(MaxNLocator(steps=[1, 2, 5], integer=key == "beacons"))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    figure.legend(*power.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle(f"Means over {points[0].seeds} seeds, with 95% confidence", fontsize=10)
    write_output(path, as_png(figure))
