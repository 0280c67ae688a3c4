"""The one list of things about a site that `check`, `plan` and `run` warn of.

To add a warning, write a function from a site to sentences, and list it in `_SOURCES`.
"""

from collections.abc import Callable, Iterable

from pb_controller.model.site import Site
from pb_controller.model.warnings import radio_warnings
from pb_controller.planning.warnings import doubtful_stores, nobody_protected

_SOURCES: tuple[Callable[[Site], Iterable[str]], ...] = (
    nobody_protected,
    radio_warnings,
    doubtful_stores,
)


def site_warnings(site: Site) -> list[str]:
    return [warning for source in _SOURCES for warning in source(site)]
