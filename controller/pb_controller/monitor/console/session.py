"""One command's connection to a site: its requests, and the replies to them."""

import secrets
import time
from collections.abc import Callable
from typing import Any, Self

from pb_controller.model.settings.site import Settings
from pb_controller.monitor.listening import listen
from pb_controller.process.logs import configure_logs
from pb_proto.errors import InputError, RunError
from pb_proto.mqtt.link import Link
from pb_proto.mqtt.messages import BadMessage, Reply, Request, Status
from pb_proto.mqtt.topics import Topics

_POLL_S = 0.005


def wait_until(done: Callable[[], object], timeout_s: float) -> bool:
    give_up_at = time.monotonic() + timeout_s
    while not done():
        if time.monotonic() > give_up_at:
            return False
        time.sleep(_POLL_S)
    return True


class Session:
    """Subscribe on `link` first, then enter it."""

    def __init__(self, settings: Settings, timeout_s: float) -> None:
        configure_logs(quiet=True)
        self.settings = settings
        self.timeout_s = timeout_s
        self.topics = Topics(settings.name)
        self.link = Link(settings.mqtt, "console", retry_s=0.25)
        self.reply: Reply | None = None  # to the last request
        self._token = ""
        listen(self.link, self.topics.reply, Reply, self._on_reply)

    def __enter__(self) -> Self:
        """An absent broker is no error yet: see `link.ready`."""
        self.link.start()
        self.link.ready.wait(self.timeout_s)
        return self

    def __exit__(self, *_: object) -> None:
        self.link.close()

    @property
    def no_broker(self) -> str:
        return f"no connection to the broker at {self.link.address}: {self.link.problem}"

    def send(self, request: Request) -> None:
        self.reply = None
        self._token = secrets.token_hex(8)
        signed = request.model_copy(update={"token": self._token})
        self.link.publish(self.topics.request, signed.encode())

    def _on_reply(self, reply: Reply, _retained: bool) -> None:
        if reply.token == self._token:
            self.reply = reply


def make_request(**fields: Any) -> Request:
    try:
        return Request.parse(fields)
    except BadMessage as error:
        raise InputError(str(error)) from None


def ask(settings: Settings, request: Request, timeout_s: float) -> Reply:
    """Raises RunError if nobody answers, and InputError if the answer is no."""
    session = Session(settings, timeout_s)
    states = ["offline"]
    topics = session.topics
    listen(session.link, topics.controller_status, Status, lambda s, _: states.append(s.state))
    with session:
        if not session.link.ready.is_set():
            raise RunError(f"{session.no_broker}; nothing was changed")
        if states[-1] != "online":
            raise RunError(f"no controller is running {settings.name}; nothing was changed")
        session.send(request)
        wait_until(lambda: session.reply, timeout_s)
    if session.reply is None:
        raise RunError(
            f"no answer within {timeout_s:g} s: the controller is busy or stuck, or the broker's "
            f"ACL keeps this login from writing {topics.request}. `pbctl status` shows what holds"
        )
    if not session.reply.ok:
        raise InputError(session.reply.detail)
    return session.reply
