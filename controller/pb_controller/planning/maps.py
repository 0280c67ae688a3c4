"""The floor map and the exposure map. Needs matplotlib, which is an optional extra.

Marks differ in shape as well as colour, and the colours are safe for colour-blind readers.
"""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PatchCollection, PathCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle, Wedge
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from PIL import Image, ImageOps

from pb_controller.files.output import PICTURE_METADATA, write_output
from pb_controller.files.tables.files import read_bytes
from pb_controller.model.arrays import Floats, Ints
from pb_controller.model.settings.exposure import OccupiedArea
from pb_controller.model.settings.places import Area
from pb_controller.model.site import Site
from pb_controller.planning.assess import Assessment
from pb_controller.planning.moves import Move
from pb_controller.planning.report import ESTIMATE_NOTE
from pb_controller.planning.steady import typical_need_w
from pb_controller.planning.wording import counted, watts
from pb_proto.errors import InputError

_ORANGE = "#E69F00"
_VERMILION = "#D55E00"
_GREEN = "#009E73"
_PURPLE = "#882255"
_PIXELS = 40_000
# With more beacons there are under four pixels to each, and a contour would only show the grid.
_MOST_BEACONS_FOR_A_CONTOUR = _PIXELS // 4
_MOST_LABELS = 40
# Marked as weakest: at most this many, with at most this multiple of the lowest coverage.
_WEAKEST = 5
_NEAR_WEAKEST = 1.5
_FAINT = 1e-30
_IMAGE_LIMIT_MB = 16
# The longer side of a floor image is cut to about this, which is all that the picture can show.
_IMAGE_PIXELS = 2000
# A beam from a pattern file is drawn this wide.
_PATTERN_WIDTH_DEG = 60.0
# A beam that is tilted by more than this is drawn as a disc.
_STEEP_DEG = 60.0


def floor_figure(found: Assessment, moves: Sequence[Move] = ()) -> Figure:
    """Coverage at the devices' median height, as a multiple of the median device's need."""
    site = found.site
    margin = found.steady.margin
    height_m = float(np.median(site.devices.position_m[:, 2]))
    axes = _canvas(site)
    field = site.channel.field(_points_m(axes, height_m), site.antennas)
    incident_w = field.apply(found.steady.peak_w) * np.median(site.device_factor)
    coverage = incident_w / typical_need_w(site)
    highest = max(10.0, float(np.quantile(coverage, 0.95)))
    _shade(axes, coverage, (0.25, highest), "Blues")
    _contour(axes, site, coverage, 1.0, "just enough for a typical device")
    _colour_bar(axes, f"peak RF power / a typical need, at z = {height_m:g} m")

    devices_m = site.devices.position_m
    size = _mark_size(len(site.devices))
    _mark(axes, devices_m, s=14 * size, c="black", linewidths=0, label="device")
    weakest = np.argsort(margin, kind="stable")[:_WEAKEST]
    weakest = weakest[1 + margin[weakest] <= _NEAR_WEAKEST * max(1 + margin.min(), 1.0)]
    _mark(
        axes,
        devices_m[weakest],
        s=130,
        c="none",
        edgecolors=_VERMILION,
        lw=1.8,
        zorder=5,
        label="weakest",
    )
    if found.short.any():
        short_m = devices_m[found.short, :2]
        _mark(axes, short_m, s=50 * size + 4, c=_VERMILION, marker="x", zorder=4, label="short")
    # Where labels would overlap, the weaker device keeps its own.
    label_m = np.ptp(axes.get_xlim()) * np.array([0.13, 0.025])
    for rank, row in enumerate(weakest[np.isfinite(margin[weakest])]):
        apart_m = abs(devices_m[weakest[:rank], :2] - devices_m[row, :2])
        if (apart_m > label_m).any(axis=1).all():
            _label(axes, f"{site.devices.ids[row]} {margin[row]:+.0%}", devices_m[row], rise_pt=-16)
    for move in moves:
        arrow = {"arrowstyle": "->", "color": _PURPLE, "linewidth": 1.8, "shrinkB": 8}
        axes.annotate("", tuple(move.to_m[:2]), tuple(move.from_m[:2]), arrowprops=arrow)
    if moves:
        axes.plot([], [], color=_PURPLE, linewidth=1.8, label="move")
    verdict = "" if found.sustainable else ", not sustainable"
    title = (
        f"{site.settings.name}: {counted(len(site.beacons), 'beacon')}, "
        f"{watts(found.expected_power_w)} expected, margin {margin.min():.0%}{verdict}"
    )
    return _finish(axes, site, title)


def exposure_figure(found: Assessment) -> Figure:
    """The highest power density over the heights that people take up, at the peak powers."""
    site = found.site
    limit_w_m2 = found.site.settings.exposure_limit_w_m2
    cells = site.occupied
    heights_m = OccupiedArea.model_fields["z"].default
    if len(cells.centre_m):
        centre_m = cells.centre_m[:, 2]
        half_m = cells.half_extent_m[:, 2]
        heights_m = (float((centre_m - half_m).min()), float((centre_m + half_m).max()))
    axes = _canvas(site)
    points_m = _points_m(axes, float(np.mean(heights_m)))
    half_m = np.tile([0.0, 0.0, np.ptp(heights_m) / 2], (len(points_m), 1))
    density_w_m2 = site.density.field(points_m, half_m, site.antennas).apply(found.steady.peak_w)
    _shade(axes, density_w_m2, (limit_w_m2 / 20, limit_w_m2 * 5), "Purples")
    _contour(axes, site, density_w_m2, limit_w_m2, "limit")
    _colour_bar(axes, "W/m², highest from z = {:g} to {:g} m".format(*heights_m))
    title = f"{site.settings.name}: power density at peak powers, limit {limit_w_m2:.3g} W/m²"
    return _finish(axes, site, f"{title}\n{ESTIMATE_NOTE}")


def save_figure(figure: Figure, path: Path) -> None:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # an id in a script that the font lacks
        figure.savefig(
            picture, format="png", dpi=130, bbox_inches="tight", metadata=PICTURE_METADATA
        )
    write_output(path, picture.getvalue())


def _canvas(site: Site) -> Axes:
    plan = site.settings.plan
    cells = site.occupied
    points_m = [site.devices.position_m, site.beacons.position_m]
    points_m += [cells.centre_m + side * cells.half_extent_m for side in (-1, 1)]
    flat_m = np.vstack(points_m)[:, :2]
    for area in filter(None, [plan.bounds, plan.image_bounds if plan.image else None]):
        flat_m = np.vstack([flat_m, np.transpose([area.x, area.y])])
    # A drawing may show far more of the building than the site takes up.
    reach_m = max(np.ptp(flat_m, axis=0).max() / 2, 3.0)
    ends_m = site.walls.segments_m.reshape(-1, 2)
    ends_m = ends_m.clip(flat_m.min(axis=0) - reach_m, flat_m.max(axis=0) + reach_m)
    flat_m = np.vstack([flat_m, ends_m])
    size_m = np.ptp(flat_m, axis=0)
    pad_m = np.maximum(max(0.05 * size_m.max(), 0.5), (size_m.max() / 4 - size_m) / 2)
    (left_m, bottom_m) = flat_m.min(axis=0) - pad_m
    (right_m, top_m) = flat_m.max(axis=0) + pad_m
    aspect = (top_m - bottom_m) / (right_m - left_m)
    figure = Figure((10, min(8.3 * aspect, 8) + 1.5), layout="compressed")
    return figure.add_subplot(
        xlim=(left_m, right_m), ylim=(bottom_m, top_m), xlabel="x (m)", ylabel="y (m)", aspect=1
    )


def _points_m(axes: Axes, height_m: float) -> Floats:
    """A grid over the axes, row by row."""
    x_m, y_m = _grid_m(axes)
    return np.stack([x_m, y_m, np.full_like(x_m, height_m)], axis=2).reshape(-1, 3)


def _grid_m(axes: Axes) -> tuple[Floats, Floats]:
    spans_m = (axes.get_xlim(), axes.get_ylim())
    pixel_m = (np.ptp(spans_m, axis=1).prod() / _PIXELS) ** 0.5
    x_m, y_m = np.meshgrid(*(np.linspace(*span, int(np.ptp(span) / pixel_m)) for span in spans_m))
    return x_m, y_m


def _shade(axes: Axes, values: Floats, span: tuple[float, float], colours: str) -> None:
    values = np.maximum(values, _FAINT).reshape(_grid_m(axes)[0].shape)
    extent = (*axes.get_xlim(), *axes.get_ylim())
    axes.imshow(
        values,
        colours,
        LogNorm(*span),
        origin="lower",
        extent=extent,
        alpha=0.8,
        interpolation="bilinear",
        interpolation_stage="data",
    )


def _contour(axes: Axes, site: Site, values: Floats, level: float, label: str) -> None:
    if len(site.beacons) <= _MOST_BEACONS_FOR_A_CONTOUR and values.min() < level < values.max():
        x_m, y_m = _grid_m(axes)
        axes.contour(x_m, y_m, values.reshape(x_m.shape), [level], colors="black", linewidths=0.6)
        axes.plot([], [], color="black", linewidth=0.6, label=label)


def _colour_bar(axes: Axes, label: str) -> None:
    ticks = LogLocator(subs=(1, 3))
    plain = FuncFormatter(lambda value, _: f"{value:g}")
    bar = axes.figure.colorbar(
        axes.images[0], label=label, extend="both", ticks=ticks, format=plain
    )
    bar.ax.yaxis.set_minor_formatter(NullFormatter())


def _finish(axes: Axes, site: Site, title: str) -> Figure:
    """Draw what both maps show."""
    _draw_floor_image(axes, site)
    _draw_walls(axes, site)
    _draw_beams(axes, site)
    exposure = site.settings.exposure
    beacons_m = site.beacons.position_m
    _outline(axes, site.settings.plan.keep_out, "no beacons", "dimgray", "xx")
    _outline(axes, exposure.areas, "occupied", _GREEN, "/")
    if exposure.points:
        points_m = np.array([point[:2] for point in exposure.points])
        _mark(axes, points_m, s=70, c=_GREEN, marker="P", ec="white", label="occupied point")
    size = _mark_size(len(beacons_m))
    _mark(
        axes,
        beacons_m,
        s=110 * size,
        c=_ORANGE,
        marker="^",
        ec="black",
        lw=0.8 * size,
        zorder=3,
        label="beacon",
    )
    stack_m = 0.025 * np.ptp(axes.get_xlim())
    uneven = np.ptp(beacons_m[:, 2]) > 0.1
    labelled: Ints = np.arange(len(beacons_m) if len(beacons_m) <= _MOST_LABELS else 0)
    for row in labelled:
        # Beacons above each other share one label, which the first of them carries.
        stack = np.flatnonzero((abs(beacons_m - beacons_m[row])[:, :2] < stack_m).all(axis=1))
        if row == stack[0]:
            names = [
                site.beacons.ids[each] + (f" z={beacons_m[each, 2]:.1f}" if uneven else "")
                for each in stack
            ]
            _label(axes, "\n".join(names), beacons_m[row], rise_pt=8)
    axes.set_title(title, parse_math=False, fontsize=11)
    legend = axes.figure.legend(loc="outside lower center", ncols=5, frameon=False)
    for handle in legend.legend_handles:
        if isinstance(handle, PathCollection):
            handle.set_sizes([50])
    assert isinstance(axes.figure, Figure)
    return axes.figure


def _draw_floor_image(axes: Axes, site: Site) -> None:
    """Under the shading, and in grey, so that its colours are not taken for the map's."""
    plan = site.settings.plan
    if plan.image is None or plan.image_bounds is None:
        return
    image = _read_floor_image(plan.image).convert("RGBA")
    image.thumbnail((_IMAGE_PIXELS, _IMAGE_PIXELS))
    pixels = np.asarray(image.convert("LA").convert("RGBA"))
    extent = (*plan.image_bounds.x, *plan.image_bounds.y)
    axes.images[0].set_alpha(0.6)
    axes.imshow(pixels, extent=extent, zorder=-1)


def _read_floor_image(path: Path) -> Image.Image:
    content = read_bytes(path, _IMAGE_LIMIT_MB)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", Image.DecompressionBombWarning)
            image = Image.open(io.BytesIO(content), formats=["PNG", "JPEG"])
        return ImageOps.exif_transpose(image)  # as a browser shows it
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        raise InputError("has too many pixels for plan.image; scale it down", path) from None
    except (OSError, SyntaxError, ValueError):
        raise InputError("is not a whole PNG or JPEG picture, as plan.image needs", path) from None


def _draw_walls(axes: Axes, site: Site) -> None:
    """The more a wall takes, the thicker it is."""
    if not len(site.walls):
        return
    widths_pt = (0.8 + site.walls.loss_db / 4).clip(max=4.0) * _mark_size(len(site.walls)) ** 0.5
    lines = LineCollection(list(site.walls.segments_m), colors="0.15", linewidths=widths_pt)
    axes.add_collection(lines, autolim=False)
    axes.plot([], [], color="0.15", linewidth=2.5, label="wall")


def _draw_beams(axes: Axes, site: Site) -> None:
    """A sector as wide as the beam. Its length means nothing."""
    antennas = site.antennas
    radius_m = 0.06 * np.ptp(axes.get_xlim()) * min((20 / len(antennas)) ** 0.5, 1.0)
    half_deg = np.nan_to_num(antennas.beamwidth_deg, nan=_PATTERN_WIDTH_DEG) / 2
    azimuth_deg = np.nan_to_num(antennas.azimuth_deg)
    sectors = []
    for row in np.flatnonzero(antennas.has_beam):
        centre_m = tuple(antennas.position_m[row, :2])
        if abs(antennas.tilt_deg[row]) > _STEEP_DEG:
            sectors.append(Wedge(centre_m, radius_m / 2, 0, 360))
        else:
            edges_deg = (azimuth_deg[row] - half_deg[row], azimuth_deg[row] + half_deg[row])
            sectors.append(Wedge(centre_m, radius_m, *edges_deg))
    if sectors:
        beams = PatchCollection(sectors, facecolor=_ORANGE, edgecolor="none", alpha=0.55, zorder=2)
        axes.add_collection(beams, autolim=False)
        axes.fill([], [], color=_ORANGE, alpha=0.55, linewidth=0, label="beam")


def _outline(axes: Axes, areas: Sequence[Area], label: str, colour: str, hatch: str) -> None:
    for number, area in enumerate(areas):
        box = Rectangle((area.x[0], area.y[0]), area.x[1] - area.x[0], area.y[1] - area.y[0])
        box.set(
            fill=False, edgecolor=colour, hatch=hatch, alpha=0.4, label=None if number else label
        )
        axes.add_patch(box)


def _mark(axes: Axes, position_m: Floats, **style: Any) -> None:
    axes.scatter(position_m[:, 0], position_m[:, 1], **style)


def _label(axes: Axes, text: str, position_m: Floats, rise_pt: float) -> None:
    axes.annotate(
        text,
        (position_m[0], position_m[1]),
        (0, rise_pt),
        textcoords="offset points",
        ha="center",
        fontsize=8,
        parse_math=False,
        zorder=6,
        path_effects=[withStroke(linewidth=2.5, foreground="white")],
    )


def _mark_size(marks: int) -> float:
    """Marks shrink in a crowd, so that the map beneath stays visible."""
    return min((40 / marks) ** 0.8 * 1.5, 1.0)
