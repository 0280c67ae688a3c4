"""A report's `mac`. It covers values and not JSON, so relays may write the JSON their own way."""

import hmac

from pb_proto.mqtt.messages import Report


def report_mac(key: str, site_name: str, device_id: str, report: Report) -> str:
    counters = ["" if value is None else str(value) for value in (report.slot, report.seq)]
    readings = (report.energy_j, report.voltage_v, report.active, report.x, report.y, report.z)
    # Adding zero turns -0.0, which JSON writers do not agree on, into 0.0.
    decimals = ["" if value is None else f"{value + 0.0:.6f}" for value in readings]
    text = "/".join(["pb-report-1", site_name, device_id, *counters, *decimals])
    return hmac.digest(bytes.fromhex(key), text.encode(), "sha256")[:16].hex()
