"""`pbctl plan` and `pbctl check`, as functions that print and write nothing."""

from typing import TYPE_CHECKING, Any

from pb_controller.api.extras import needs_extra
from pb_controller.api.sites import FilePath, as_site
from pb_controller.model.arrays import Flags, Floats
from pb_controller.model.site import Site
from pb_controller.planning import report
from pb_controller.planning.assess import Assessment
from pb_controller.planning.fewest import plan_site
from pb_controller.planning.place import Method
from pb_controller.planning.warnings import site_warnings
from pb_proto.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


def plan(site: Site, beacons: int | None = None, method: str = "optimized", seed: int = 0) -> Site:
    """The site with this many beacons in all, or with the fewest that sustain it.

    Beacons that it has stay where they are. `chebyshev` and `kmeans` are the paper's methods.
    """
    if method not in list(Method):
        raise InputError(f"no method is called {method!r}: give {', '.join(Method)}")
    return plan_site(site, beacons, method, seed)


class Check:
    """Whether a site can be sustained, and at what power. `print` it for the report."""

    def __init__(self, site: Site) -> None:
        self._found = found = Assessment(site)
        self.sustainable: bool = found.sustainable
        self.expected_power_w: float = found.expected_power_w
        """The long-run summed power for the devices that are not starved."""
        self.power_w: Floats = found.steady.power_w
        """Per beacon: the cheapest constant powers."""
        self.margin: Floats = found.steady.margin
        """Per device: the most RF power that it can get, over what it needs, less 1."""
        self.short: Flags = found.short
        """Per device: its margin is below `plan.margin`."""
        self.warnings: list[str] = site_warnings(site)

    def as_dict(self) -> dict[str, Any]:
        """What `pbctl check --json` prints."""
        return report.as_json(self._found, self.warnings)

    def table(self) -> "DataFrame":
        """One row per device."""
        with needs_extra("tables"):
            import pandas as pd

        devices = self._found.site.devices
        columns = dict(zip(("x_m", "y_m", "z_m"), devices.position_m.T, strict=True))
        columns |= {"margin": self.margin, "short": self.short}
        return pd.DataFrame(columns, index=pd.Index(devices.ids, name="id"))

    def plot(self) -> "Figure":
        """The floor map that `pbctl plan` draws."""
        with needs_extra("plot"):
            from pb_controller.api.figures import for_notebooks
            from pb_controller.planning.maps import floor_figure

        return for_notebooks(floor_figure(self._found))

    def __repr__(self) -> str:
        found = self._found
        lines = [*report.summary(found), *report.shortfalls(found), *report.advice(found)]
        return "\n".join([*lines, *report.warned(self.warnings)])


def check(site: Site | FilePath) -> Check:
    """Judge a site in the long run, as `pbctl check` does."""
    return Check(as_site(site))
