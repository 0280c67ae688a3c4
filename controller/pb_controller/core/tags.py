"""Tags without a gauge: how often each is heard, and how far it is behind its rate.

The estimator learns a tag's gains from its packets. The count of packets owed then removes what
error is left, as the integral term of a controller does.
"""

from dataclasses import replace

import numpy as np

from pb_controller.core.inputs import Inputs
from pb_controller.core.per_site import per_site
from pb_controller.core.readings import Readings
from pb_controller.core.state import Record, Service
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.site import Site

# Times are in periods: a tag's interval, or a slot if that is longer.
_LOST_PERIODS = 10.0  # without a packet although its power was raised: it is gone, or out of reach
_CATCH_UP_PERIODS = 20.0
_MOST_CATCH_UP = 0.15  # of its rate: packets that were missed long ago are of no use to anyone
_RATE_PERIODS = 20.0  # the memory of the measured rate
_RATE_MARGIN = 1.02  # so that the rate is met in most stretches of time, not only on average


@per_site
def period_slots(site: Site) -> Floats:
    return np.maximum(site.devices.interval_s / site.settings.control.slot_s, 1.0)


def wanted_packets(site: Site) -> Floats:
    """Per slot; 0 for devices that are no tags."""
    devices = site.devices
    slot_s = site.settings.control.slot_s
    return np.divide(slot_s, devices.interval_s, out=np.zeros(len(devices)), where=devices.is_tag)


def is_lost(site: Site, record: Record) -> Flags:
    """Tags that were never heard, or not for a long time."""
    return site.devices.is_tag & (record.silent_slots > _LOST_PERIODS * period_slots(site))


def count_packets(site: Site, service: Service, readings: Readings, inputs: Inputs) -> Service:
    if not site.devices.is_tag.any():
        return service
    slots = min(inputs.elapsed_slots, site.settings.control.lease_slots)
    kept = np.exp(-slots / (_RATE_PERIODS * period_slots(site)))
    # The clock of a tag starts with its first packet.
    counting = (service.packet_rate[:, 0] > 0) | (readings.packets > 0)
    counted = np.column_stack([readings.packets, slots * counting])
    wanted = wanted_packets(site)
    most = _MOST_CATCH_UP * _CATCH_UP_PERIODS * period_slots(site) * wanted
    owed = service.owed_packets + counting * (_RATE_MARGIN * slots * wanted - readings.packets)
    return replace(
        service,
        # A tag that others' power overfeeds earns only the credit of the packet under way.
        owed_packets=owed.clip(-np.minimum(most, 1.0), most),
        packet_rate=kept[:, None] * service.packet_rate + counted,
    )


def tag_need_j(site: Site, service: Service) -> Floats:
    """What each tag should harvest in the next slot."""
    catch_up = service.owed_packets / (_CATCH_UP_PERIODS * period_slots(site))
    return site.devices.packet_j * (_RATE_MARGIN * wanted_packets(site) + catch_up)


def heard_interval_s(site: Site, service: Service) -> Floats:
    """The mean time between a tag's recent packets; NaN before its first."""
    packets, slots = service.packet_rate.T
    interval_s = np.full(len(packets), np.nan)
    np.divide(site.settings.control.slot_s * slots, packets, out=interval_s, where=packets > 0)
    return interval_s
