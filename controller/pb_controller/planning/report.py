"""Assessments and moves in words and as JSON. Text stays short at any size; JSON has everything."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from pb_controller.model.arrays import Flags, Floats, Ints
from pb_controller.model.site import Site
from pb_controller.planning.assess import Assessment
from pb_controller.planning.assumptions import assumptions
from pb_controller.planning.fewest import MOST_DEVICES_FOR_A_COUNT
from pb_controller.planning.moves import Move
from pb_controller.planning.steady import peak_is_cautious
from pb_controller.planning.wording import counted, watts

ESTIMATE_NOTE = "An engineering estimate in free space, not a statement of compliance."
_BEYOND_HARVESTER = "No beacon helps a device beyond its harvester: lower its draw, or fit another."
_MOST_ROWS = 30
_MOST_NAMED = 20


def summary(found: Assessment) -> Iterator[str]:
    site = found.site
    margin = found.steady.margin
    weakest = int(margin.argmin())
    verdict = "sustainable" if found.sustainable else "NOT sustainable"
    size = f"{counted(len(site.devices), 'device')}, {counted(len(site.beacons), 'beacon')}"
    yield f"{site.settings.name}: {size}, {verdict}"
    if np.isfinite(margin[weakest]):
        yield (
            f"Margin: {margin[weakest]:.1%} at the weakest device, {site.devices.ids[weakest]} "
            f"({site.settings.plan.margin:.0%} required)"
        )
    bursts = "" if found.duty == 1 else f", in bursts during {found.duty:.0%} of slots"
    starved = ", not counting starved devices" if found.steady.starved.any() else ""
    yield (
        f"Expected power: {watts(found.expected_power_w)} of "
        f"{watts(site.beacons.max_power_w.sum())} installed{bursts}{starved}"
    )
    if found.expected_supply_w is not None:
        yield f"Expected supply power: {watts(found.expected_supply_w)}"
    yield from _tags(found)
    yield from _chances(found)
    if peak_is_cautious(site):
        yield (
            "On a site this large, the search under the limits stops at a margin that suffices. "
            "The true margin may be higher, and the chance of starving much lower."
        )
    optimistic = [each.setting for each in assumptions(found) if each.optimistic]
    if optimistic and found.sustainable:
        settings = ", ".join(optimistic)
        yield f"This verdict rests on optimistic defaults. Set {settings} in the site file."
    if site.zones is not None:
        yield "One zone: what its neighbours add is left out, and it has its share of the exposure."


def _tags(found: Assessment) -> Iterator[str]:
    devices = found.site.devices
    rows = np.flatnonzero(devices.is_tag)
    if not len(rows):
        return
    interval_s = found.shortest_interval_s
    slowest = rows[(interval_s[rows] / devices.interval_s[rows]).argmax()]
    heard = "is never heard"
    if np.isfinite(interval_s[slowest]):
        heard = f"can be heard every {interval_s[slowest]:,.4g} s"
    yield (
        f"Tags without a gauge: {len(rows):,}. The weakest, {devices.ids[slowest]}, {heard} "
        f"({devices.interval_s[slowest]:g} s wanted)"
    )


def _chances(found: Assessment) -> Iterator[str]:
    settings = found.site.settings
    chance = found.chance_of_starving
    if np.isin(chance, (0.0, 1.0)).all() and settings.plan.confidence is None:
        return  # nothing is uncertain, and the margin says it all
    worst = int(chance.argmax())
    confidence = settings.plan.confidence
    allowed = "" if confidence is None else f" ({_percent(1 - confidence)} allowed)"
    yield (
        f"Chance of starving, if links scatter by {settings.radio.scatter_db:g} dB: up to "
        f"{_percent(chance[worst])} at {found.site.devices.ids[worst]}{allowed}; "
        f"expected number starved: {chance.sum():,.1f}"
    )


def warned(warnings: Sequence[str]) -> Iterator[str]:
    for warning in warnings:
        yield f"Warning: {warning.removesuffix('.')}{'' if warning.endswith('?') else '.'}"


def assumed(found: Assessment) -> Iterator[str]:
    """The defaults that the verdict rests on."""
    listed = assumptions(found)
    if not listed:
        return
    yield "Assumed, as the site does not say:"
    width = max(len(each.setting) for each in listed)
    for each in listed:
        marks = ["the paper's"] * each.from_paper + ["optimistic"] * each.optimistic
        marked = f" ({', '.join(marks)})" if marks else ""
        note = f": {each.note}" if each.note else ""
        yield f"  {each.setting:{width}}  {each.value}{marked}{note}"


def shortfalls(found: Assessment) -> Iterator[str]:
    """Which devices fall short, and why."""
    settings = found.site.settings
    starved = found.steady.starved
    groups = {
        "Starved, even at full power": found.out_of_reach & starved,
        "Fed, but with less than the required margin": found.out_of_reach & ~starved,
        f"Held back by the exposure limit of {settings.exposure_limit_w_m2:.3g} W/m2": (
            found.limited_by_exposure
        ),
        f"Held back by the budget of {watts(settings.control.budget_w or 0)}": (
            found.limited_by_budget
        ),
        "Fed, but with less than the required confidence": found.short & ~found.below_margin,
        "Drawing more than their harvester can ever give": found.beyond_harvester,
    }
    for title, flags in groups.items():
        if flags.any():
            rows = _weakest_first(found, flags)
            lost = int(starved[rows].sum())
            count = f"{len(rows):,}" + (f", {lost:,} starved" if 0 < lost < len(rows) else "")
            yield f"{title} ({count}): {found.site.devices.named(rows, _MOST_NAMED)}"
    if len(rows := np.flatnonzero(found.store_too_small)):
        devices = found.site.devices
        worst = rows[(devices.capacity_j[rows] / found.stores.needed_j[rows]).argmin()]
        yield (
            f"The store is too small ({len(rows):,}): {devices.named(rows, _MOST_NAMED)}. "
            f"{devices.ids[worst]} holds {devices.capacity_j[worst]:.3g} J and needs "
            f"{found.stores.needed_j[worst]:.3g} J"
        )


def advice(found: Assessment) -> Iterator[str]:
    if found.out_of_reach.any():
        yield (
            "Move beacons (pbctl plan --from SITE --moves 3 -o DIR), "
            "or add some (pbctl plan --from SITE --beacons auto -o DIR)."
        )
    if (found.short & ~found.below_margin).any():
        yield "Add beacons, or reduce the scatter with a survey (pbctl calibrate)."
    if found.limited_by_exposure.any():
        yield "Mount beacons farther from people, or use more of them, each at less power."
    if found.limited_by_budget.any():
        yield "Raise control.budget_w, or add beacons: shorter links take less power."
    yield from _advice_on_devices(found)


def _advice_on_devices(found: Assessment) -> Iterator[str]:
    if found.beyond_harvester.any():
        yield _BEYOND_HARVESTER
    if found.store_too_small.any():
        helps = ", or raise plan.margin and plan again" if found.stores.more_margin_helps else ""
        yield f"Fit a larger store, or shorten control.slot_s{helps}."


def how_many_would_do(found: Assessment, count: int | None) -> Iterator[str]:
    """For a plan that falls short, given the count that would not, if there is one."""
    yield from _advice_on_devices(found)
    if count is not None:
        others = " for the other devices" if found.beyond_harvester.any() else ""
        yield f"{count:,} beacons would do{others}."
    elif not (found.short & ~found.beyond_harvester).any():
        return
    elif len(found.site.devices) > MOST_DEVICES_FOR_A_COUNT:
        yield "Plan again with more beacons. --beacons auto finds how many, but takes long."
    else:
        yield (
            "No number of beacons was found that would do: let them come nearer to these devices, "
            "ease the limits, or lower the draw."
        )


def beacon_table(found: Assessment) -> Iterator[str]:
    site = found.site
    lost = found.starved_without
    ids = site.beacons.ids
    power_w = found.steady.power_w
    eirp_w = site.eirp_w
    keep_out_m = site.keep_out_m
    yield f"Single beacon failures that the site survives: {len(ids) - len(lost):,} of {len(ids):,}"
    rows = list(range(len(ids)))
    if len(rows) > _MOST_ROWS:
        losses = np.array([len(lost.get(row, ())) for row in range(len(ids))])
        rows = np.lexsort([-power_w, -losses])[: _MOST_ROWS // 3].tolist()
        yield f"The {len(rows)} beacons that would be missed most (--json lists all):"
    if found.duty < 1:
        yield f"Steady powers, without bursts, sum to {watts(power_w.sum())}."
    width = max(len("beacon"), *(len(ids[row]) for row in rows))
    yield f"  {'beacon':{width}}  steady W   EIRP W  keep-out m  its failure starves"
    for row in rows:
        yield (
            f"  {ids[row]:{width}}  {power_w[row]:8.3f} {eirp_w[row]:8.1f}  {keep_out_m[row]:10.2f}"
            f"  {site.devices.named(lost[row], 4) if row in lost else 'none'}"
        )


def exposure(found: Assessment) -> Iterator[str]:
    site = found.site
    state = (
        "no occupied places are declared"
        if not len(site.occupied.centre_m)
        else "full power stays within it in every occupied place"
        if site.exposure is None and not site.barred.any()
        else "full power would pass it, so the controller holds beacons back"
    )
    yield f"Exposure limit: {site.settings.exposure_limit_w_m2:.3g} W/m2; {state}."
    yield f"Keep-out distances, up to {site.keep_out_m.max():.2f} m, are for a lone beacon."
    yield ESTIMATE_NOTE


def as_json(found: Assessment, warnings: Sequence[str] = ()) -> dict[str, Any]:
    site = found.site
    steady = found.steady
    lost = found.starved_without
    device_ids = site.devices.ids

    def ids_of(flags: Flags) -> list[str]:
        return [device_ids[row] for row in _weakest_first(found, flags)]

    columns = {
        "steady_w": steady.power_w.tolist(),
        "peak_w": steady.peak_w.tolist(),
        "eirp_w": site.eirp_w.tolist(),
        "keep_out_m": site.keep_out_m.tolist(),
    }
    return {
        "name": site.settings.name,
        "sustainable": found.sustainable,
        "margin": _finite(steady.margin.min()),
        "required_margin": site.settings.plan.margin,
        "expected_power_w": found.expected_power_w,
        "expected_supply_w": found.expected_supply_w,
        "duty": found.duty,
        "exposure_limit_w_m2": site.settings.exposure_limit_w_m2,
        "exposure_note": ESTIMATE_NOTE,
        "short": ids_of(found.short),
        "starved": ids_of(steady.starved),
        "paying_for_exposure": ids_of(found.limited_by_exposure),
        "paying_for_budget": ids_of(found.limited_by_budget),
        "beyond_harvester": ids_of(found.beyond_harvester),
        "store_too_small": ids_of(found.store_too_small),
        "required_confidence": site.settings.plan.confidence,
        "scatter_db": site.settings.radio.scatter_db,
        "assumed": [asdict(each) for each in assumptions(found)],
        "warnings": list(warnings),
        "advice": list(advice(found)),
        "beacons": {
            beacon_id: {key: values[row] for key, values in columns.items()}
            | {"failure_starves": [device_ids[device] for device in lost.get(row, ())]}
            for row, beacon_id in enumerate(site.beacons.ids)
        },
        "device_margin": dict(zip(device_ids, map(_finite, steady.margin), strict=True)),
        "device_chance_of_starving": dict(
            zip(device_ids, found.chance_of_starving.tolist(), strict=True)
        ),
        "tag_interval_s": {
            device_ids[row]: _finite(found.shortest_interval_s[row])
            for row in np.flatnonzero(site.devices.is_tag)
        },
    }


def describe_additions(site: Site, installed: int) -> str:
    """New beacons follow `[beacon]`, and so may differ from those that are installed."""
    added = counted(len(site.beacons) - installed, "beacon")
    beam = "with a beam" if site.antennas.has_beam[installed] else "in all directions"
    source = "[beacon]" if site.settings.plan.candidates is None else "[beacon] and the candidates"
    return (
        f"Added {added}, as in {source}: up to {watts(site.eirp_w[installed:].max())} EIRP {beam}."
    )


def move_as_json(move: Move) -> dict[str, Any]:
    return {
        "beacon": move.beacon_id,
        "from_m": move.from_m.tolist(),
        "to_m": move.to_m.tolist(),
        "saved_w": move.saved_w,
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
            effects.append(f"{verb} {site.devices.named(np.flatnonzero(flags), _MOST_NAMED)}")
    effects.append(f"{'saves' if move.saved_w >= 0 else 'costs'} {watts(abs(move.saved_w))}")
    effects.append(f"margin {before.margin.min():.1%} to {after.margin.min():.1%}")
    route = f"from {_point(move.from_m)} to {_point(move.to_m)}"
    row = site.beacons.row_of[move.beacon_id]
    if site.antennas.has_beam[row]:
        azimuth_deg = site.beacons.azimuth_deg[row]
        route += f", azimuth {azimuth_deg:g} and tilt {site.antennas.tilt_deg[row]:g} degrees"
    return f"Move {move.beacon_id} {route}: {'; '.join(effects)}"


def _weakest_first(found: Assessment, flags: Flags) -> Ints:
    rows = np.flatnonzero(flags)
    return rows[np.argsort(found.steady.margin[rows], kind="stable")]


def _percent(chance: float) -> str:
    return f"{100 * chance:.2g}%" if chance < 0.1 else f"{chance:.0%}"


def _point(position_m: Floats) -> str:
    return "({:.2f}, {:.2f}, {:.2f})".format(*position_m)


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
