"""A UHF RFID reader with four ports, as LLRP 1.0.1 over TCP. Its limits are an Impinj Speedway's.

Traps: it holds one ROSpec and takes one client; a ROSpec runs on when its client goes; power index
0 means the highest; an Immediate start trigger starts it again whenever it ends; `DELETE_ROSPEC 0`
is refused; and only one port radiates at a time.
"""

import asyncio
import itertools
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from llrpkit.exceptions import MessageDecodeError
from llrpkit.protocol import BitStr, LLRPMessage, decode_message, enums, messages, params

PORTS = 4
LEVELS_CENTI_DBM = range(1000, 3001, 25)  # index 1 is the first
_HEADER_BYTES = 10
_MAX_MESSAGE_BYTES = 64 * 1024
_ROUND_S = 0.2  # each tag in reach is read once in this time, on one port

_State = enums.ROSpecState


class Refusal(Exception):
    pass


class Reader:
    def __init__(
        self, radiate: Callable[[int, float], None], in_reach: Callable[[int, float], list[bytes]]
    ) -> None:
        """Both are given a port and the watts at it. `in_reach` returns EPCs."""
        self.rospec: params.ROSpec | None = None
        self._radiate = radiate
        self._in_reach = in_reach
        self._client: asyncio.StreamWriter | None = None
        self._on_port: int | None = None
        self._inventory: asyncio.Task[None] | None = None
        self._stop_timer: asyncio.TimerHandle | None = None

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.write(_greeting(busy=self._client is not None))
        if self._client is None:
            self._client = writer
            with suppress(ConnectionError, asyncio.IncompleteReadError, MessageDecodeError):
                await self._converse(reader, writer)
            self._client = None
        writer.close()

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while True:
            header = await reader.readexactly(_HEADER_BYTES)
            length = int.from_bytes(header[2:6])
            if not _HEADER_BYTES <= length <= _MAX_MESSAGE_BYTES:
                return
            request = decode_message(header + await reader.readexactly(length - _HEADER_BYTES))
            writer.write(self._answer(request).to_bytes(request.message_id))
            if isinstance(request, messages.CLOSE_CONNECTION):
                return
            await writer.drain()

    def _answer(self, request: LLRPMessage) -> LLRPMessage:
        status = params.LLRPStatus()
        if isinstance(request, messages.GET_READER_CAPABILITIES):
            return _capabilities()
        if isinstance(request, messages.GET_ROSPECS):
            rospecs = [self.rospec] if self.rospec else []
            return messages.GET_ROSPECS_RESPONSE(llrp_status=status, ro_specs=rospecs)
        try:
            self._execute(request)
        except Refusal as refusal:
            status = params.LLRPStatus(
                status_code=enums.StatusCode.M_ParameterError, error_description=str(refusal)
            )
        name = f"{type(request).__name__}_RESPONSE"
        response: LLRPMessage = getattr(messages, name, messages.ERROR_MESSAGE)(llrp_status=status)
        return response

    def _execute(self, request: LLRPMessage) -> None:
        if isinstance(request, messages.ADD_ROSPEC):
            if self.rospec is not None:
                raise Refusal("too many ROSpecs")
            _levels_w(request.ro_spec)
            self.rospec = replace(request.ro_spec, current_state=_State.Disabled)
        elif isinstance(request, messages.ENABLE_ROSPEC):
            self._rest(self._named(request.ro_spec_id, _State.Disabled))
        elif isinstance(request, messages.START_ROSPEC):
            self._start(self._named(request.ro_spec_id, _State.Inactive))
        elif isinstance(request, messages.STOP_ROSPEC):
            self._rest(self._named(request.ro_spec_id, _State.Active))
        elif isinstance(request, messages.DELETE_ROSPEC):
            self._named(request.ro_spec_id)
            self._fall_silent()
            self.rospec = None
        elif not isinstance(request, messages.CLOSE_CONNECTION):
            raise Refusal(f"{type(request).__name__} is not supported")

    def _named(self, rospec_id: int, state: int | None = None) -> params.ROSpec:
        rospec = self.rospec
        if rospec is None or rospec.ro_spec_id != rospec_id:
            raise Refusal(f"no ROSpec {rospec_id}")
        if state not in (None, rospec.current_state):
            raise Refusal(f"ROSpec {rospec_id} is in the wrong state")
        return rospec

    def _start(self, rospec: params.ROSpec) -> None:
        rospec.current_state = _State.Active
        levels_w = _levels_w(rospec)
        self._switch_to(*levels_w[0])
        self._inventory = asyncio.create_task(self._run_inventory(levels_w))
        trigger = rospec.ro_boundary_spec.ro_spec_stop_trigger
        if trigger.ro_spec_stop_trigger_type == enums.ROSpecStopTriggerType.Duration:
            self._stop_timer = asyncio.get_running_loop().call_later(
                trigger.duration_trigger_value / 1000, self._rest, rospec
            )

    def _rest(self, rospec: params.ROSpec) -> None:
        self._fall_silent()
        rospec.current_state = _State.Inactive
        trigger = rospec.ro_boundary_spec.ro_spec_start_trigger
        if trigger.ro_spec_start_trigger_type == enums.ROSpecStartTriggerType.Immediate:
            self._start(rospec)

    def _fall_silent(self) -> None:
        for pending in (self._inventory, self._stop_timer):
            if pending is not None:
                pending.cancel()
        self._switch_to(None, 0.0)

    def _switch_to(self, port: int | None, level_w: float) -> None:
        if self._on_port not in (None, port):
            self._radiate(self._on_port or 0, 0.0)
        if port is not None:
            self._radiate(port, level_w)
        self._on_port = port

    async def _run_inventory(self, levels_w: list[tuple[int, float]]) -> None:
        for port, level_w in itertools.cycle(levels_w):
            self._switch_to(port, level_w)
            reads = [_read(epc, port) for epc in self._in_reach(port, level_w)]
            if reads and self._client is not None:
                self._client.write(messages.RO_ACCESS_REPORT(tag_report_datas=reads).to_bytes())
            await asyncio.sleep(_ROUND_S)


def _levels_w(rospec: params.ROSpec) -> list[tuple[int, float]]:
    """The ports that it uses, each with its power. Port 0 means all, and no index the highest."""
    levels_w = []
    for spec in rospec.spec_parameters:
        if isinstance(spec, params.AISpec):
            index_of = {
                antenna.antenna_id: antenna.rf_transmitter.transmit_power
                for inventory in spec.inventory_parameter_specs
                for antenna in inventory.antenna_configurations
                if antenna.rf_transmitter is not None
            }
            for port in range(1, PORTS + 1) if 0 in spec.antenna_ids else spec.antenna_ids:
                index = index_of.get(port, index_of.get(0, 0))
                if port > PORTS or index > len(LEVELS_CENTI_DBM):
                    raise Refusal("an antenna or a power index is out of range")
                levels_w.append((port, 1e-3 * 10 ** (LEVELS_CENTI_DBM[index - 1] / 1000)))
    if not levels_w:
        raise Refusal("the ROSpec names no antenna")
    return levels_w


def _read(epc: bytes, port: int) -> params.TagReportData:
    identity = (
        params.EPC_96(epc=epc) if len(epc) == 12 else params.EPCData(epc=BitStr.from_bytes(epc))
    )
    return params.TagReportData(
        epc_parameter=identity,
        antenna_id=params.AntennaID(antenna_id=port),
        tag_seen_count=params.TagSeenCount(tag_count=1),
    )


def _greeting(busy: bool) -> bytes:
    statuses = enums.ConnectionAttemptStatusType
    refused = statuses.Failed_A_Client_Initiated_Connection_Already_Exists
    event = params.ReaderEventNotificationData(
        timestamp=params.UTCTimestamp(microseconds=time.time_ns() // 1000),
        connection_attempt_event=params.ConnectionAttemptEvent(
            status=refused if busy else statuses.Success
        ),
    )
    return messages.READER_EVENT_NOTIFICATION(reader_event_notification_data=event).to_bytes()


def _capabilities() -> LLRPMessage:
    hops = params.FrequencyHopTable(hop_table_id=1, frequency=list(range(902_750, 927_251, 500)))
    mode = params.C1G2UHFRFModeTableEntry(mode_identifier=0)
    band = params.UHFBandCapabilities(
        transmit_power_level_table_entrys=[
            params.TransmitPowerLevelTableEntry(index=index, transmit_power_value=value)
            for index, value in enumerate(LEVELS_CENTI_DBM, 1)
        ],
        frequency_information=params.FrequencyInformation(
            hopping=True, frequency_hop_tables=[hops]
        ),
        air_protocol_uhfrf_mode_tables=[
            params.C1G2UHFRFModeTable(c1_g2_uhfrf_mode_table_entrys=[mode])
        ],
    )
    general = params.GeneralDeviceCapabilities(
        max_number_of_antenna_supported=PORTS,
        reader_firmware_version="pbemu",
        receive_sensitivity_table_entrys=[params.ReceiveSensitivityTableEntry(index=1)],
        gpio_capabilities=params.GPIOCapabilities(),
        per_antenna_air_protocols=[
            params.PerAntennaAirProtocol(antenna_id=port, protocol_id=b"\x01")
            for port in range(1, PORTS + 1)
        ],
    )
    return messages.GET_READER_CAPABILITIES_RESPONSE(
        llrp_status=params.LLRPStatus(),
        general_device_capabilities=general,
        regulatory_capabilities=params.RegulatoryCapabilities(
            country_code=840, communications_standard=1, uhf_band_capabilities=band
        ),
    )
