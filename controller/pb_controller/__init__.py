"""Plan and control RF power beacons. The names in `__all__` are the public API: docs/python.md.

site = pb_controller.load_site("lab")
power_w = pb_controller.Controller(site).step(energy_j).power_w
"""

from typing import TYPE_CHECKING

from pb_controller.api.lazy import lazy_attributes

if TYPE_CHECKING:
    from pb_controller.api.controller import Controller, PolicyWarning, Slot
    from pb_controller.api.planning import Check, check, plan
    from pb_controller.api.sites import load_site, make_site, save_site
    from pb_controller.core.policies.user_view import View
    from pb_controller.model.site import Site
    from pb_proto.errors import InputError
else:
    __getattr__ = lazy_attributes(
        __name__,
        {
            "Check": "pb_controller.api.planning",
            "Controller": "pb_controller.api.controller",
            "InputError": "pb_proto.errors",
            "PolicyWarning": "pb_controller.api.controller",
            "Site": "pb_controller.model.site",
            "Slot": "pb_controller.api.controller",
            "View": "pb_controller.core.policies.user_view",
            "check": "pb_controller.api.planning",
            "load_site": "pb_controller.api.sites",
            "make_site": "pb_controller.api.sites",
            "plan": "pb_controller.api.planning",
            "save_site": "pb_controller.api.sites",
        },
    )

__all__ = [
    "Check",
    "Controller",
    "InputError",
    "PolicyWarning",
    "Site",
    "Slot",
    "View",
    "check",
    "load_site",
    "make_site",
    "plan",
    "save_site",
]


def __dir__() -> list[str]:
    return __all__
