"""Doubts about a site that do not make it invalid. `commands/_warnings.py` lists all sources."""

from collections.abc import Iterator

from pb_controller.model.site import Site


def nobody_protected(site: Site) -> Iterator[str]:
    if not len(site.occupied.centre_m):
        yield (
            "No occupied places are declared, so nobody is protected from exposure. "
            "State where people are, as exposure.areas or exposure.points."
        )
