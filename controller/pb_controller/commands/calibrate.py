"""`pbctl calibrate`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from pb_controller.files.load import load_site
from pb_controller.files.survey import Defaults, read_survey
from pb_controller.files.toml_file import validate
from pb_controller.model.settings.places import MAX_COORDINATE_M
from pb_controller.model.settings.radio import RadioSettings
from pb_controller.planning.calibration import fit_channel, without_placeholders
from pb_controller.process.cli import JsonOption
from pb_proto.errors import InputError, RunError

_SETTINGS = ("path_loss_exponent", "reference_gain_db", "scatter_db", "reflection_dbi")
_MAX_TX_DBM = 100


def command(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="[SITE] SURVEY",
            help="The survey table; before it the site, for its ids, beams and walls.",
        ),
    ],
    tx_dbm: Annotated[
        float | None, typer.Option(help="The power into the antenna, where the table has none.")
    ] = None,
    height: Annotated[
        float | None,
        typer.Option(help="The receiver's height in metres, where the table has no z."),
    ] = None,
    beacon_height: Annotated[
        float | None,
        typer.Option(help="The beacon's height in metres, where the table has no beacon_z."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Fit the radio model to a survey, and print the settings.

    Each row has rssi_dbm, gain_db or path_loss_db, and either distance_m or both ends of the link:
    x,y,z or device, and beacon_x,beacon_y,beacon_z or beacon. On a site with beams and walls, the
    level of reflections and the loss of each material are fitted too.
    """
    if len(paths) > 2:
        raise InputError("give one survey, and before it at most one site")
    if not abs(tx_dbm or 0.0) <= _MAX_TX_DBM:
        raise InputError("--tx-dbm is out of range")
    if not all(abs(height_m or 0.0) <= MAX_COORDINATE_M for height_m in (height, beacon_height)):
        raise InputError("--height or --beacon-height is out of range")
    site = load_site(paths[0]) if len(paths) == 2 else None
    survey = read_survey(paths[-1], site, Defaults(tx_dbm, height, beacon_height))
    survey, no_signal_lines = without_placeholders(survey)
    fit = fit_channel(survey, site)
    result = {
        "path_loss_exponent": fit.exponent,
        "reference_gain_db": fit.level_at_1m_db if survey.levels_are_gains else None,
        "scatter_db": fit.scatter_db,
        "reflection_dbi": fit.reflection_dbi,
        "wall_loss_db": fit.wall_loss_db,
        "unseen_materials": fit.unseen_materials,
        "held_out_rms_db": fit.held_out_rms_db,
        "useful_above_db": fit.useful_above_db,
        "rssi_at_1m_dbm": None if survey.levels_are_gains else fit.level_at_1m_db,
        "exponent_error": fit.exponent_error,
        "samples": len(survey.distance_m),
        "rows_without_reading": survey.rows_without_reading,
        "no_signal_lines": no_signal_lines,
        "min_distance_m": float(survey.distance_m.min()),
        "max_distance_m": float(survey.distance_m.max()),
    }
    stated_db = site.settings.radio.wall_loss_db if site else {}
    print(json.dumps(result) if as_json else "\n".join(_toml_lines(result, stated_db)))
    _check_usable(result)


def _toml_lines(result: dict[str, Any], stated_db: dict[str, float]) -> Iterator[str]:
    """`stated_db` is the site's own `wall_loss_db`, which the printed line will replace."""
    skipped = result["rows_without_reading"]
    yield (
        f"# From {result['samples']:,} readings at {result['min_distance_m']:.3g} to "
        f"{result['max_distance_m']:.3g} m" + (f"; {skipped:,} rows had none" if skipped else "")
    )
    if result["held_out_rms_db"] is not None:
        above_db = result["useful_above_db"]
        links = "links" if above_db is None else f"links above {above_db:.0f} dB"
        yield f"# Error on {links} left out of the fit: {result['held_out_rms_db']:.1f} dB rms"
    yield "[radio]"
    yield (
        f"path_loss_exponent = {result['path_loss_exponent']:.2f}"
        f"  # standard error {result['exponent_error']:.2f}"
    )
    yield f"scatter_db = {result['scatter_db']:.2f}"
    if result["reference_gain_db"] is None:
        yield (
            f"# {result['rssi_at_1m_dbm']:.1f} dBm arrives at 1 m. "
            "For reference_gain_db, give the transmit power with --tx-dbm."
        )
    else:
        yield f"reference_gain_db = {result['reference_gain_db']:.1f}"
    if result["reflection_dbi"] is not None:
        yield f"reflection_dbi = {result['reflection_dbi']:.1f}"
    if fitted_db := result["wall_loss_db"]:
        refitted = {name.casefold() for name in fitted_db}
        kept_db = {name: db for name, db in stated_db.items() if name.casefold() not in refitted}
        entries = (f"{_quoted(name)} = {db:.1f}" for name, db in (kept_db | fitted_db).items())
        yield f"wall_loss_db = {{{', '.join(entries)}}}"
    if unseen := result["unseen_materials"]:
        yield f"# No link crosses {', '.join(map(_quoted, unseen))}, whose loss stays as it is."


def _quoted(name: str) -> str:
    return json.dumps(name, ensure_ascii=False)  # JSON's escapes are also TOML's


def _check_usable(result: dict[str, Any]) -> None:
    fitted = {key: round(result[key], 2) for key in _SETTINGS if result[key] is not None}
    try:
        validate(RadioSettings, fitted, lambda _, cause: InputError(cause))
    except InputError as error:
        raise RunError(f"no site accepts this fit; check the survey's units: {error}") from None
