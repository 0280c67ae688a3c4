"""What monitoring may know of the daemon's process."""

from typing import Protocol

from pb_controller.model.site import Site


class Health(Protocol):
    @property
    def site(self) -> Site: ...

    @property
    def healthy(self) -> bool:
        """Slots are completing. Whether the site is sustainable is another question."""

    @property
    def status(self) -> str:
        """One line on what the daemon is doing, or waiting for."""
