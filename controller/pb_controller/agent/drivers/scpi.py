"""A signal generator that speaks SCPI, over VISA.

SCPI has no timer for the output, so only the agent can end a lease. A generator rounds a level to
its own steps, and one that is out of range it clamps or ignores. So each level is set and read back
while the output is still off.
"""

import math
from contextlib import suppress
from typing import Any, ClassVar

import structlog

from pb_controller.agent.drivers import ANSWER_S, DriverError, Setup

# The level steps of generators, finest first. The first that is not rounded up is used.
_STEPS_DB = (0.01, 0.1, 0.5, 1.0)
_SLACK_DB = 1e-6
_SAME_FREQUENCY = 1e-4

log = structlog.get_logger()


class Generator:
    keeps_lease: ClassVar[bool] = False

    def __init__(self, setup: Setup) -> None:
        import pyvisa  # an extra, which `pbctl check` can do without

        if setup.ports != (1,):
            raise ValueError("is a generator, whose output_port can only be 1")
        self._visa = pyvisa
        self._setup = setup
        self._instrument: Any = None
        self._asked_w: float | None = None  # what its level was last set for

    def connect(self) -> None:
        # The environment variable PYVISA_LIBRARY chooses a backend other than the default.
        self._instrument = self._visa.ResourceManager().open_resource(
            self._setup.address,
            read_termination="\n",
            write_termination="\n",
            timeout=ANSWER_S * 1000,
            open_timeout=int(ANSWER_S * 1000),
        )
        self._asked_w = None
        self.switch_off()
        self._is_on()  # from here on, silence means an unknown command and not a lost connection
        unit = self._ask_if_known(":UNIT:POW?").upper()
        if unit in ("V", "W", "DBUV", "DBMV", "DBUVEMF", "VEMF", "DBW"):
            raise DriverError(f"the generator takes levels in {unit}; set it to dBm")
        self._tune()

    def switch_on(self, port: int, power_w: float, for_s: float) -> None:
        if power_w != self._asked_w:
            self.switch_off()
            self._asked_w = None
            if not self._set_level(10 * math.log10(power_w / 1e-3)):
                return  # it does not go that low
            self._asked_w = power_w
        self._setup.check_wanted()
        self._instrument.write(":OUTPUT ON")

    def switch_off(self) -> None:
        self._instrument.write(":OUTPUT OFF")

    def read_w(self) -> float:
        return 1e-3 * 10 ** (self._level_dbm() / 10) if self._is_on() else 0.0

    def close(self) -> None:
        if self._instrument is not None:
            self._instrument.close()
        self._instrument = None

    def _set_level(self, wanted_dbm: float) -> bool:
        for step_db in _STEPS_DB:
            level_dbm = math.floor((wanted_dbm + _SLACK_DB) / step_db) * step_db
            self._instrument.write(f":POW {level_dbm:.2f}")
            if self._level_dbm() <= wanted_dbm + _SLACK_DB:
                return True
        return False

    def _tune(self) -> None:
        wanted_hz = self._setup.frequency_hz
        found_hz = _number(self._ask_if_known(":FREQ?"))
        if found_hz is None:
            log.warning("the generator does not say its frequency", address=self._setup.address)
        elif not math.isclose(found_hz, wanted_hz, rel_tol=_SAME_FREQUENCY):
            self._instrument.write(f":FREQ {wanted_hz:.0f}")
            found_hz = _number(self._instrument.query(":FREQ?")) or 0.0
            if not math.isclose(found_hz, wanted_hz, rel_tol=_SAME_FREQUENCY):
                raise DriverError(f"the generator does not take radio.frequency_hz, {wanted_hz:g}")

    def _ask_if_known(self, query: str) -> str:
        """An instrument does not answer a query that it does not know."""
        with suppress(self._visa.VisaIOError):
            return str(self._instrument.query(query)).strip()
        return ""

    def _is_on(self) -> bool:
        answer = self._instrument.query(":OUTPUT?").strip()
        on = {"1": True, "ON": True, "0": False, "OFF": False}.get(answer.upper().lstrip("+"))
        if on is None:
            raise DriverError(f"the generator answers :OUTPUT? with {answer[:60]!r}")
        return on

    def _level_dbm(self) -> float:
        answer = self._instrument.query(":POW?")
        level_dbm = _number(answer)
        if level_dbm is None or level_dbm > 100:  # SCPI writes "not a number" as 9.91e37
            raise DriverError(f"the generator answers :POW? with {answer[:60]!r}")
        return level_dbm


def _number(answer: str) -> float | None:
    with suppress(ValueError):
        if math.isfinite(value := float(answer)):
            return value
    return None
