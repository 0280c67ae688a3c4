"""`pbctl calibrate`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from pb_controller.files.load import load_site
from pb_controller.files.toml_file import validate
from pb_controller.model.settings.places import MAX_COORDINATE_M
from pb_controller.model.settings.radio import RadioSettings
from pb_controller.planning.calibration import fit_path_loss, read_survey
from pb_controller.process.cli import JsonOption
from pb_proto.errors import InputError, RunError

_SETTINGS = ("path_loss_exponent", "reference_gain_db", "scatter_db")


def command(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="[SITE] SURVEY",
            help="The survey table, after the site if the table names its nodes by id.",
        ),
    ],
    tx_dbm: Annotated[
        float | None, typer.Option(help="The transmit power, where the table has none.")
    ] = None,
    height: Annotated[
        float, typer.Option(help="The receiver's height in metres, where the table has no z.")
    ] = 0.0,
    as_json: JsonOption = False,
) -> None:
    """Fit the radio model to a survey, and print the settings.

    Each row has rssi_dbm or gain_db, and either distance_m or both ends of the link: x,y,z or
    device, and beacon_x,beacon_y,beacon_z or beacon.
    """
    if len(paths) > 2:
        raise InputError("give one survey, and before it at most one site")
    if not abs(tx_dbm or 0.0) <= 100 or not abs(height) <= MAX_COORDINATE_M:
        raise InputError("--tx-dbm or --height is out of range")
    site = load_site(paths[0]) if len(paths) == 2 else None
    survey = read_survey(paths[-1], site, tx_dbm, height)
    fit = fit_path_loss(survey)
    result = {
        "path_loss_exponent": fit.exponent,
        "reference_gain_db": fit.level_at_1m_db if survey.levels_are_gains else None,
        "scatter_db": fit.scatter_db,
        "rssi_at_1m_dbm": None if survey.levels_are_gains else fit.level_at_1m_db,
        "exponent_error": fit.exponent_error,
        "samples": len(survey.distance_m),
        "rows_without_reading": survey.rows_without_reading,
        "min_distance_m": float(survey.distance_m.min()),
        "max_distance_m": float(survey.distance_m.max()),
    }
    print(json.dumps(result) if as_json else _as_toml(result))
    _check_usable(result)


def _as_toml(result: dict[str, Any]) -> str:
    skipped = result["rows_without_reading"]
    lines = [
        f"# From {result['samples']:,} readings at {result['min_distance_m']:.3g} to "
        f"{result['max_distance_m']:.3g} m" + (f"; {skipped:,} rows had none" if skipped else ""),
        "[radio]",
        f"path_loss_exponent = {result['path_loss_exponent']:.2f}"
        f"  # standard error {result['exponent_error']:.2f}",
        f"scatter_db = {result['scatter_db']:.2f}",
    ]
    if result["reference_gain_db"] is None:
        lines.append(
            f"# {result['rssi_at_1m_dbm']:.1f} dBm arrives at 1 m. "
            "For reference_gain_db, give the transmit power with --tx-dbm."
        )
    else:
        lines.append(f"reference_gain_db = {result['reference_gain_db']:.1f}")
    return "\n".join(lines)


def _check_usable(result: dict[str, Any]) -> None:
    fitted = {key: round(result[key], 2) for key in _SETTINGS if result[key] is not None}
    try:
        validate(RadioSettings, fitted, lambda _, cause: InputError(cause))
    except InputError as error:
        raise RunError(f"no site accepts this fit; check the survey's units: {error}") from None
