"""What `check`, `plan` and `run` warn of: the list in `planning.warnings`, and the equipment."""

from pb_controller.model.site import Site
from pb_controller.planning import warnings


def site_warnings(site: Site) -> list[str]:
    found = warnings.site_warnings(site)
    if (site.beacons.driver != "").any():
        # Imported late: a site without drivers should not pay for their libraries.
        from pb_controller.agent.equipment import equipment_warnings

        found += equipment_warnings(site)
    return found
