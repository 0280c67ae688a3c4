"""Assessments and moves in words and as JSON. Text stays short at any size; JSON has everything."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.site import Site
from pb_controller.planning.assess import Assessment
from pb_controller.planning.moves import Move

ESTIMATE_NOTE = "An engineering estimate in free space, not a statement of compliance."
_BEYOND_HARVESTER = "No beacon helps a device beyond its harvester: lower its draw, or fit another."
_MOST_NAMED = 20
_MOST_ROWS = 30


def summary(found: Assessment) -> Iterator[str]:
    site = found.site
    margin = found.steady.margin
    weakest = int(margin.argmin())
    verdict = "sustainable" if found.sustainable else "NOT sustainable"
    size = f"{_count(len(site.devices), 'device')}, {_count(len(site.beacons), 'beacon')}"
    yield f"{site.settings.name}: {size}, {verdict}"
    if np.isfinite(margin[weakest]):
        yield (
            f"Margin: {margin[weakest]:.1%} at the weakest device, {site.devices.ids[weakest]} "
            f"({site.settings.plan.margin:.0%} required)"
        )
    bursts = "" if found.duty == 1 else f", in bursts during {found.duty:.0%} of slots"
    starved = ", not counting starved devices" if found.steady.starved.any() else ""
    yield (
        f"Expected power: {_watts(found.expected_power_w)} of "
        f"{_watts(site.beacons.max_power_w.sum())} installed{bursts}{starved}"
    )
    if site.zones is not None:
        yield "One zone: what its neighbours add is left out, and it has its share of the exposure."


def shortfalls(found: Assessment) -> Iterator[str]:
    """Which devices fall short, and why."""
    settings = found.site.settings
    starved = found.steady.starved
    groups = {
        "Starved, even at full power": found.out_of_reach & starved,
        "Fed, but with less than the required margin": found.out_of_reach & ~starved,
        f"Paying for the exposure limit of {settings.exposure_limit_w_m2:.3g} W/m2": (
            found.limited_by_exposure
        ),
        f"Paying for the budget of {_watts(settings.control.budget_w or 0)}": (
            found.limited_by_budget
        ),
        "Drawing more than their harvester can ever give": found.beyond_harvester,
    }
    for title, flags in groups.items():
        if flags.any():
            rows = _weakest_first(found, flags)
            lost = int(starved[rows].sum())
            count = f"{len(rows):,}" + (f", {lost:,} starved" if 0 < lost < len(rows) else "")
            yield f"{title} ({count}): {_named(found.site.devices.ids, rows)}"


def advice(found: Assessment) -> Iterator[str]:
    if found.out_of_reach.any():
        yield (
            "Move beacons (pbctl plan --from SITE --moves 3 -o DIR), "
            "or add some (pbctl plan --from SITE --beacons auto -o DIR)."
        )
    if found.limited_by_exposure.any():
        yield "Mount beacons farther from people, or use more of them, each at less power."
    if found.limited_by_budget.any():
        yield "Raise control.budget_w, or add beacons: shorter links take less power."
    if found.beyond_harvester.any():
        yield _BEYOND_HARVESTER


def how_many_would_do(found: Assessment, count: int | None) -> Iterator[str]:
    """For a plan that falls short, given the count that would not, if there is one."""
    if found.beyond_harvester.any():
        yield _BEYOND_HARVESTER
    if count is not None:
        others = " for the other devices" if found.beyond_harvester.any() else ""
        yield f"{count:,} beacons would do{others}."
    elif (found.short & ~found.beyond_harvester).any():
        yield (
            "No number of beacons was found that would do: let them come nearer to these devices, "
            "ease the limits, or lower the draw."
        )


def beacon_table(found: Assessment) -> Iterator[str]:
    site = found.site
    lost = found.starved_without
    ids = site.beacons.ids
    power_w = found.steady.power_w
    eirp_w = found.eirp_w
    keep_out_m = found.keep_out_m
    yield f"Single beacon failures that the site survives: {len(ids) - len(lost):,} of {len(ids):,}"
    rows = list(range(len(ids)))
    if len(rows) > _MOST_ROWS:
        losses = np.array([len(lost.get(row, ())) for row in range(len(ids))])
        rows = np.lexsort([-power_w, -losses])[: _MOST_ROWS // 3].tolist()
        yield f"The {len(rows)} beacons that would be missed most (--json lists all):"
    width = max(len("beacon"), *(len(ids[row]) for row in rows))
    yield f"  {'beacon':{width}}  steady W   EIRP W  keep-out m  its failure starves"
    for row in rows:
        yield (
            f"  {ids[row]:{width}}  {power_w[row]:8.3f} {eirp_w[row]:8.1f}  {keep_out_m[row]:10.2f}"
            f"  {_named(site.devices.ids, lost[row], 4) if row in lost else 'none'}"
        )


def exposure(found: Assessment) -> Iterator[str]:
    site = found.site
    state = (
        "no occupied places are declared"
        if not len(site.occupied.centre_m)
        else "full power stays within it in every occupied place"
        if site.exposure is None
        else "full power would pass it, so the controller holds beacons back"
    )
    yield f"Exposure limit: {site.settings.exposure_limit_w_m2:.3g} W/m2; {state}."
    yield f"Keep-out distances, up to {found.keep_out_m.max():.2f} m, are for a lone beacon."
    yield ESTIMATE_NOTE


def as_json(found: Assessment) -> dict[str, Any]:
    site = found.site
    steady = found.steady
    lost = found.starved_without
    device_ids = site.devices.ids

    def ids_of(flags: Flags) -> list[str]:
        return [device_ids[row] for row in _weakest_first(found, flags)]

    columns = {
        "steady_w": steady.power_w.tolist(),
        "peak_w": steady.peak_w.tolist(),
        "eirp_w": found.eirp_w.tolist(),
        "keep_out_m": found.keep_out_m.tolist(),
    }
    return {
        "name": site.settings.name,
        "sustainable": found.sustainable,
        "margin": _finite(steady.margin.min()),
        "required_margin": site.settings.plan.margin,
        "expected_power_w": found.expected_power_w,
        "duty": found.duty,
        "exposure_limit_w_m2": site.settings.exposure_limit_w_m2,
        "exposure_note": ESTIMATE_NOTE,
        "short": ids_of(found.short),
        "starved": ids_of(steady.starved),
        "paying_for_exposure": ids_of(found.limited_by_exposure),
        "paying_for_budget": ids_of(found.limited_by_budget),
        "beyond_harvester": ids_of(found.beyond_harvester),
        "advice": list(advice(found)),
        "beacons": {
            beacon_id: {key: values[row] for key, values in columns.items()}
            | {"failure_starves": [device_ids[device] for device in lost.get(row, ())]}
            for row, beacon_id in enumerate(site.beacons.ids)
        },
        "device_margin": dict(zip(device_ids, map(_finite, steady.margin), strict=True)),
    }


def describe_move(site: Site, move: Move) -> str:
    before = move.before
    after = move.after
    effects = []
    for verb, flags in (
        ("rescues", before.starved & ~after.starved),
        ("gives up", after.starved & ~before.starved),
    ):
        if flags.any():
            effects.append(f"{verb} {_named(site.devices.ids, np.flatnonzero(flags))}")
    effects.append(f"{'saves' if move.saved_w >= 0 else 'costs'} {_watts(abs(move.saved_w))}")
    effects.append(f"margin {before.margin.min():.1%} to {after.margin.min():.1%}")
    route = f"from {_point(move.from_m)} to {_point(move.to_m)}"
    return f"Move {move.beacon_id} {route}: {'; '.join(effects)}"


def _weakest_first(found: Assessment, flags: Flags) -> Ints:
    rows = np.flatnonzero(flags)
    return rows[np.argsort(found.steady.margin[rows], kind="stable")]


def _named(ids: Sequence[str], rows: Ints, most: int = _MOST_NAMED) -> str:
    more = f" and {len(rows) - most:,} more" if len(rows) > most else ""
    return ", ".join(ids[row] for row in rows[:most]) + more


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _watts(power_w: float) -> str:
    return f"{power_w:,.1f} W" if power_w >= 10 else f"{power_w:.3g} W"


def _point(position_m: Floats) -> str:
    return "({:.2f}, {:.2f}, {:.2f})".format(*position_m)


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
