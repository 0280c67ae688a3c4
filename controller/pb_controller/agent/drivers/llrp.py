"""A UHF RFID reader, over LLRP 1.0.1.

LLRP has no command for a bare carrier, so the reader radiates by running an inventory, which a
ROSpec describes. The ROSpec's Duration stop trigger keeps the lease. A running ROSpec cannot be
changed, and many readers hold only one, so renewing it means deleting it and adding another.
"""

import asyncio
import threading
import time
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, ClassVar, TypeVar
from urllib.parse import urlsplit

import structlog
from llrpkit.client import LLRPClient, check_status
from llrpkit.constants import LLRP_PORT
from llrpkit.exceptions import LLRPError
from llrpkit.inventory import TagReport
from llrpkit.protocol import LLRPMessage, enums, messages, params

from pb_controller.agent.drivers import ANSWER_S, DriverError, Setup, whole_steps

_ROSPEC_ID = 1
_TIMER_STEP_S = 0.001
_SAME_BAND = 0.03  # the 902 to 928 MHz band is this wide, as a share of its frequency

Result = TypeVar("Result")
log = structlog.get_logger()


class Reader:
    keeps_lease: ClassVar[bool] = True

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._host, self._port = host_and_port(setup.address)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._session: tuple[LLRPClient, asyncio.Task[None]] | None = None
        self._level_w: dict[int, float] = {}  # by index in the reader's table
        self._hop_table = 1
        self._channel = 1
        self._has_rospec = False

    def connect(self) -> list[float]:
        if self._loop is None:
            # Reports and keep-alives come at any time, so the client runs on a thread of its own.
            self._loop = asyncio.new_event_loop()
            threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self._run(self._open())
        # ROSpecs outlive their connection. Not every reader takes the id 0 for "all".
        for rospec in self._request(messages.GET_ROSPECS()).ro_specs:
            self._request(messages.DELETE_ROSPEC(ro_spec_id=rospec.ro_spec_id))
        self._has_rospec = False
        self._learn(self._request(messages.GET_READER_CAPABILITIES()))
        return sorted(self._level_w.values())

    def switch_on(self, port: int, power_w: float, for_s: float) -> None:
        ends_at = time.monotonic() + for_s
        # Only indices from the table are sent: some readers take 0 for their highest power.
        usable = [index for index, level_w in self._level_w.items() if level_w <= power_w]
        self.switch_off()
        left_s = ends_at - time.monotonic()
        if not usable or left_s < _TIMER_STEP_S:
            return
        transmitter = params.RFTransmitter(
            hop_table_id=self._hop_table,
            channel_index=self._channel,
            transmit_power=max(usable, key=self._level_w.__getitem__),
        )
        rospec = _inventory(port, transmitter, whole_steps(left_s, _TIMER_STEP_S))
        self._request(messages.ADD_ROSPEC(ro_spec=rospec))
        self._has_rospec = True
        self._request(messages.ENABLE_ROSPEC(ro_spec_id=_ROSPEC_ID))
        self._setup.check_wanted()
        self._request(messages.START_ROSPEC(ro_spec_id=_ROSPEC_ID))

    def switch_off(self) -> None:
        if self._has_rospec:
            self._request(messages.DELETE_ROSPEC(ro_spec_id=_ROSPEC_ID))
            self._has_rospec = False

    def read_w(self) -> float:
        highest_w = max(self._level_w.values())
        levels_w = [
            self._level_w.get(index, highest_w)
            for rospec in self._request(messages.GET_ROSPECS()).ro_specs
            if rospec.current_state == enums.ROSpecState.Active
            for index in _power_indices(rospec) or [0]
        ]
        return max(levels_w, default=0.0)

    def close(self) -> None:
        if self._session is not None:
            with suppress(DriverError):
                self._run(self._hang_up(*self._session))
        self._session = None

    def _learn(self, capabilities: messages.GET_READER_CAPABILITIES_RESPONSE) -> None:
        regulatory = capabilities.regulatory_capabilities
        band = regulatory.uhf_band_capabilities if regulatory else None
        if band is None or not band.transmit_power_level_table_entrys:
            raise DriverError("the reader lists no power levels; is its region set?")
        general = capabilities.general_device_capabilities
        if general and max(self._setup.ports) > general.max_number_of_antenna_supported:
            raise DriverError(f"the reader has no antenna port {max(self._setup.ports)}")
        self._level_w = {  # the table is in hundredths of a dBm
            entry.index: 1e-3 * 10 ** (entry.transmit_power_value / 1000)
            for entry in band.transmit_power_level_table_entrys
        }
        self._choose_channel(band.frequency_information)

    def _choose_channel(self, offered: params.FrequencyInformation) -> None:
        """Its first hop table, or else the fixed channel nearest to the site's frequency."""
        channels_khz: list[int] = []
        if offered.hopping and offered.frequency_hop_tables:
            self._hop_table = offered.frequency_hop_tables[0].hop_table_id
            channels_khz = offered.frequency_hop_tables[0].frequency
        elif offered.fixed_frequency_table is not None:
            channels_khz = offered.fixed_frequency_table.frequency
        errors = [abs(khz * 1e3 / self._setup.frequency_hz - 1) for khz in channels_khz]
        if errors and not offered.hopping:
            self._channel = errors.index(min(errors)) + 1
        if errors and min(errors) > _SAME_BAND:
            log.warning(
                "the reader is not on radio.frequency_hz, so gains and limits are wrong",
                address=self._setup.address,
                reader_hz=channels_khz[0] * 1e3,
            )

    def _request(self, message: LLRPMessage) -> Any:
        if self._session is None:
            raise DriverError("the reader is not connected")
        return self._run(_transact(self._session[0], message))

    def _run(self, work: Coroutine[Any, Any, Result]) -> Result:
        assert self._loop is not None
        try:
            return asyncio.run_coroutine_threadsafe(work, self._loop).result()
        except LLRPError as error:
            raise DriverError(str(error)) from None

    async def _open(self) -> None:
        client = LLRPClient(
            self._host, self._port, response_timeout=ANSWER_S, connect_timeout=ANSWER_S
        )
        await client.connect()
        self._session = client, asyncio.create_task(self._pass_on_reads(client))

    async def _hang_up(self, client: LLRPClient, passing: asyncio.Task[None]) -> None:
        passing.cancel()
        await client.close()

    async def _pass_on_reads(self, client: LLRPClient) -> None:
        while True:
            for data in (await client.reports.get()).tag_report_datas:
                tag = TagReport.from_param(data)
                self._setup.tag_read(tag.epc_hex, tag.seen_count or 1)


def host_and_port(address: str) -> tuple[str, int]:
    with suppress(ValueError):
        parts = urlsplit("//" + address.removeprefix("llrp://"))
        if parts.hostname and not (parts.path or parts.query or parts.fragment or " " in address):
            return parts.hostname, parts.port or LLRP_PORT
    raise ValueError("should be the reader's host, or host:port")


async def _transact(client: LLRPClient, message: LLRPMessage) -> LLRPMessage:
    return check_status(await client.transact(message))


def _inventory(port: int, transmitter: params.RFTransmitter, duration_ms: int) -> params.ROSpec:
    """An inventory on one port that waits for START_ROSPEC, and ends after `duration_ms`."""
    # With an Immediate start trigger, it could start again as soon as it has ended.
    boundary = params.ROBoundarySpec(
        ro_spec_start_trigger=params.ROSpecStartTrigger(
            ro_spec_start_trigger_type=enums.ROSpecStartTriggerType.Null
        ),
        ro_spec_stop_trigger=params.ROSpecStopTrigger(
            ro_spec_stop_trigger_type=enums.ROSpecStopTriggerType.Duration,
            duration_trigger_value=duration_ms,
        ),
    )
    inventory = params.InventoryParameterSpec(
        inventory_parameter_spec_id=1,
        protocol_id=enums.AirProtocols.EPCGlobalClass1Gen2,
        antenna_configurations=[
            params.AntennaConfiguration(antenna_id=port, rf_transmitter=transmitter)
        ],
    )
    until_the_end = params.AISpecStopTrigger(
        ai_spec_stop_trigger_type=enums.AISpecStopTriggerType.Null
    )
    every_read = params.ROReportSpec(
        ro_report_trigger=enums.ROReportTriggerType.Upon_N_Tags_Or_End_Of_ROSpec,
        n=1,
        tag_report_content_selector=params.TagReportContentSelector(enable_tag_seen_count=True),
    )
    return params.ROSpec(
        ro_spec_id=_ROSPEC_ID,
        current_state=enums.ROSpecState.Disabled,
        ro_boundary_spec=boundary,
        spec_parameters=[
            params.AISpec(
                antenna_ids=[port],
                ai_spec_stop_trigger=until_the_end,
                inventory_parameter_specs=[inventory],
            )
        ],
        ro_report_spec=every_read,
    )


def _power_indices(rospec: params.ROSpec) -> list[int]:
    return [
        antenna.rf_transmitter.transmit_power
        for spec in rospec.spec_parameters
        if isinstance(spec, params.AISpec)
        for inventory in spec.inventory_parameter_specs
        for antenna in inventory.antenna_configurations
        if antenna.rf_transmitter is not None
    ]
