"""A signal generator, as SCPI over a TCP socket.

Traps: it has no timer, and stays on when its client goes; it rounds a level to the nearest 0.1 dB,
which may be up, and clamps one that is out of range; it starts at 1 GHz; and an unknown query gets
no answer.
"""

import asyncio
import re
from collections.abc import Callable
from contextlib import suppress

LOWEST_DBM = -40.0
HIGHEST_DBM = 20.0

_HEADERS = {
    "output": r"OUTP(UT)?(:STAT(E)?)?",
    "level": r"(SOUR(CE)?:)?POW(ER)?(:LEV(EL)?)?",
    "frequency": r"(SOUR(CE)?:)?FREQ(UENCY)?(:CW)?",
    "unit": r"UNIT:POW(ER)?",
    "identity": r"\*IDN",
}


class Generator:
    def __init__(self, radiate: Callable[[float], None]) -> None:
        """`radiate` is given the watts at its output."""
        self.on = False
        self.level_dbm = LOWEST_DBM
        self.frequency_hz = 1e9
        self.unit = "DBM"
        self._radiate = radiate

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(ConnectionError, ValueError):  # ValueError: a line over 64 KiB
            while line := await reader.readline():
                for command in line.decode(errors="replace").split(";"):
                    if (answer := self.execute(command)) is not None:
                        writer.write(f"{answer}\n".encode())
                await writer.drain()
        writer.close()

    def execute(self, command: str) -> str | None:
        header, _, value = command.strip().upper().lstrip(":").partition(" ")
        name = next((n for n, h in _HEADERS.items() if re.fullmatch(h + r"\??", header)), "")
        if header.endswith("?"):
            return {
                "output": str(int(self.on)),
                "level": f"{self.level_dbm:+.8E}",
                "frequency": f"{self.frequency_hz:+.10E}",
                "unit": self.unit,
                "identity": "pbemu,signal generator,0,1",
            }.get(name)
        with suppress(ValueError):
            if name == "output" and value in ("ON", "1", "OFF", "0"):
                self.on = value in ("ON", "1")
            elif name == "level":
                level_dbm = round(float(value.removesuffix("DBM")), 1)
                self.level_dbm = min(max(LOWEST_DBM, level_dbm), HIGHEST_DBM)
            elif name == "frequency":
                self.frequency_hz = float(value.removesuffix("HZ"))
        self._radiate(1e-3 * 10 ** (self.level_dbm / 10) * self.on)
        return None
