"""The drivers against what others wrote: llrpkit's emulator, pyvisa-sim and a reader's captures."""

import asyncio
from contextlib import closing

import pytest
from llrpkit.emulator import LLRPEmulator
from llrpkit.protocol import decode_message, enums, messages

from pb_controller.agent.drivers import DriverError, Setup
from pb_controller.agent.drivers.llrp import Reader, host_and_port
from pb_controller.agent.drivers.scpi import Generator
from pb_emulator.equipment import reader as emulated
from support.bench import running
from support.rig import eventually
from support.sites import SHARED, needs_shared

SIMULATED_GENERATOR = """
spec: "1.0"
devices:
  generator:
    eom:
      TCPIP INSTR: {q: "\\n", r: "\\n"}
    dialogues:
      - {q: ":UNIT:POW?", r: DBM}
    properties:
      level:
        default: 5.0
        getter: {q: ":POW?", r: "{:+.5E}"}
        setter: {q: ":POW {:f}"}
        specs: {min: -20, max: 15, type: float}
      frequency:
        default: 1000000000
        getter: {q: ":FREQ?", r: "{:d}"}
        setter: {q: ":FREQ {:d}"}
        specs: {type: int}
      output:
        default: "ON"
        getter: {q: ":OUTPUT?", r: "{:s}"}
        setter: {q: ":OUTPUT {:s}"}
        specs: {valid: ["ON", "OFF"], type: str}
resources:
  TCPIP::localhost::INSTR: {device: generator}
"""


def setup(address, reads=None, ports=(1,)):
    def tag_read(*read):
        reads.append(read)

    return Setup(address, ports, 1.0, 915e6, False, None, tag_read, lambda: None)


def serving(conversation, port):
    async def serve(ready):
        async with await asyncio.start_server(conversation, "127.0.0.1", 0) as server:
            port.append(server.sockets[0].getsockname()[1])
            ready()
            await asyncio.Event().wait()

    return running(serve)


def test_llrpkit_s_emulator():
    emulator = LLRPEmulator()
    reads = []

    async def serve(ready):
        async with emulator:
            ready()
            await asyncio.Event().wait()

    with running(serve), closing(Reader(setup(f"127.0.0.1:{emulator.port}", reads))) as driver:
        assert driver.connect() == pytest.approx([10 ** (dbm / 10 - 3) for dbm in range(10, 31)])
        driver.switch_on(2, 10**0.9 / 1000, 5.0)  # 9 dBm is below its table
        assert driver.read_w() == 0

        driver.switch_on(2, 0.99, 5.0)
        assert driver.read_w() == pytest.approx(10**2.9 / 1000)
        # It ignores the timer, so that can only be read from what it was sent.
        ((rospec, _),) = emulator._rospecs.values()
        boundary = rospec.ro_boundary_spec
        assert boundary.ro_spec_start_trigger.ro_spec_start_trigger_type == 0
        stop = boundary.ro_spec_stop_trigger
        assert stop.ro_spec_stop_trigger_type == enums.ROSpecStopTriggerType.Duration
        assert 0 < stop.duration_trigger_value <= 5000
        eventually(lambda: reads)
        assert reads[0][0] in {tag.epc.hex() for tag in emulator.tags if 2 in tag.antennas}

        second = Reader(setup(f"127.0.0.1:{emulator.port}"))
        with closing(second), pytest.raises(DriverError, match="refused"):
            second.connect()
        driver.switch_off()
        assert driver.read_w() == 0


def test_what_another_program_left_running_is_ended():
    radiated = {}
    reader = emulated.Reader(radiated.__setitem__, lambda *_: [])
    with serving(reader.serve, port := []):
        with closing(Reader(setup(f"127.0.0.1:{port[0]}"))) as before:
            before.connect()
            before.switch_on(4, 1.0, 600.0)
        reader.rospec.ro_spec_id = 77
        assert radiated == {4: pytest.approx(1.0)}
        after = Reader(setup(f"127.0.0.1:{port[0]}", ports=(1, 5)))
        with closing(after), pytest.raises(DriverError, match="no antenna port 5"):
            after.connect()
        assert radiated == {4: 0}


@needs_shared
def test_a_real_reader_s_captured_messages(monkeypatch):
    def captured(kind, name):
        body = (SHARED / "data" / "llrp" / f"{name}.bytes").read_bytes()
        header = (1 << 10 | kind.MESSAGE_TYPE).to_bytes(2) + (len(body) + 10).to_bytes(4)
        return header + bytes(4) + body

    capabilities = captured(
        messages.GET_READER_CAPABILITIES_RESPONSE, "GetReaderCapabilitiesResponse-000"
    )
    monkeypatch.setattr(emulated, "_capabilities", lambda: decode_message(capabilities))
    radiated = {}
    reads = []
    reader = emulated.Reader(radiated.__setitem__, lambda *_: [])
    with (
        serving(reader.serve, port := []) as loop,
        closing(Reader(setup(f"127.0.0.1:{port[0]}", reads))) as driver,
    ):
        assert driver.connect() == pytest.approx([10 ** (n / 40 - 2) for n in range(81)])
        driver.switch_on(1, 0.5, 5.0)
        assert radiated == {1: pytest.approx(10**2.675 / 1000)}
        report = captured(messages.RO_ACCESS_REPORT, "ROAccessReport-001")
        loop.call_soon_threadsafe(reader._client.write, report)
        assert eventually(lambda: reads) == [("3000abcdef00000000000003", 1)]


def test_pyvisa_sim(tmp_path, monkeypatch):
    (tmp_path / "generator.yaml").write_text(SIMULATED_GENERATOR)
    monkeypatch.setenv("PYVISA_LIBRARY", f"{tmp_path / 'generator.yaml'}@sim")
    with closing(Generator(setup("TCPIP::localhost::INSTR"))) as driver:
        driver.connect()
        assert driver.read_w() == 0
        assert driver._instrument.query(":FREQ?") == "915000000"
        driver.switch_on(1, 0.002, 5.0)
        assert driver.read_w() == pytest.approx(10**0.301 / 1000)
        # It ignores a level below its range, and keeps the higher one that it had.
        driver.switch_on(1, 1e-6, 5.0)
        assert driver.read_w() == 0


def test_a_reader_s_address():
    assert host_and_port("reader.local") == ("reader.local", 5084)
    assert host_and_port("llrp://[::1]:99") == ("::1", 99)
    for address in ("reader/2", "reader:port", "", "reader #2"):
        with pytest.raises(ValueError):
            host_and_port(address)
