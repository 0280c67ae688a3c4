"""What `pbctl` and `pbemu` share: finding commands, common arguments, and exit codes.

Exit 0 on success, 1 on a failed run or check, 2 on bad input, and never with a traceback.
"""

import gc
import importlib
import io
import os
import pkgutil
import re
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from pb_proto.errors import InputError, RunError

SiteArgument = Annotated[Path, typer.Argument(metavar="SITE", help="A site file or its folder.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Override a setting, such as mqtt.port=1884. Repeatable."
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")]
HostOption = Annotated[str | None, typer.Option(help="The broker's address.")]
PortOption = Annotated[int | None, typer.Option(help="The broker's port.")]
SpeedOption = Annotated[
    float | None,
    typer.Option(help="How many times faster than real time; only with emulated nodes."),
]
SeedOption = Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")]

_EXTRA_OF_MODULE = {
    "matplotlib": "plot",
    "openpyxl": "xlsx",
    "amqtt": "broker",
    "cryptography": "ledger",
    "joblib": "study",
    "distributed": "dask",
    "pandas": "tables",
    "gymnasium": "gym",
    "llrpkit": "llrp",
    "pyvisa": "scpi",
}
# The groups of `--help`, in its order. A command that is not listed comes last.
_COMMANDS_BY_TASK = {
    "pbctl": {
        "Plan a site": ("plan", "check", "calibrate", "allocate", "split"),
        "Set it up": ("acl", "keys", "try", "commission", "foreign", "schemas"),
        "Run it": ("run", "agent"),
        "Watch and steer it": ("status", "dashboard", "stop", "resume", "override"),
        "Look back": ("history", "export", "replay", "verify"),
    },
    "pbemu": {
        "Try it": ("demo", "layout"),
        "Simulate, without a broker": ("simulate", "study"),
        "Stand in for hardware": ("beacon", "device", "equipment"),
    },
}


class _PlainHelp:
    """Mixin for a command: its help has no `<bool>`, `{SITE}` or `[[ID]]`."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        pieces: list[str] = super().collect_usage_pieces(ctx)  # type: ignore[misc]
        return [re.sub(r"[{}]|\[(?=\[)|(?<=\])\]", "", piece) for piece in pieces]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        for parameter in ctx.command.get_params(ctx):
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""
        super().format_help(ctx, formatter)  # type: ignore[misc]


class _Command(_PlainHelp, TyperCommand): ...


class _Program(_PlainHelp, TyperGroup): ...


def overrides(pairs: list[str] | None, **flags: Any) -> dict[str, Any]:
    """Dotted settings from `--set` and from named flags (`mqtt__port=1`); None is "not given"."""
    result: dict[str, Any] = {}
    for pair in pairs or []:
        key, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"--set {pair}: write it as KEY=VALUE, such as mqtt.port=1884")
        result[key.strip()] = value
    return result | {
        key.replace("__", "."): value for key, value in flags.items() if value is not None
    }


def tune_process() -> None:
    # Our arrays are small or sparse: BLAS threads only spin, and starve the network thread.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # At Python's 700, a decoded batch outlives a collection, and that soon costs a full one.
    gc.set_threshold(10_000)


def run_program(name: str, summary: str, package: str) -> None:
    """Run the command named on the command line: the module of that name in `package`."""
    _use_utf8()
    tune_process()
    try:
        _build_app(name, summary, package)(prog_name=name)
    except InputError as error:
        _fail(str(error), 2)
    except RunError as error:
        _fail(str(error), 1)
    except ModuleNotFoundError as error:
        extra = _EXTRA_OF_MODULE.get((error.name or "").partition(".")[0], "all")
        _fail(f"this needs {error.name}: pip install 'pb-controller[{extra}]'", 1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        if os.environ.get("PBCTL_TRACEBACK"):
            raise
        _fail(f"internal error: {error!r} (PBCTL_TRACEBACK=1 shows where)", 1)


def _use_utf8() -> None:
    """Let names with accents work in any locale: in arguments, file names and output."""
    if sys.getfilesystemencoding() == "ascii" and not sys.flags.utf8_mode:
        # Python fixes the encoding of arguments and file names at its start, so start it again.
        os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")


def _build_app(name: str, summary: str, package: str) -> typer.Typer:
    app = typer.Typer(
        cls=_Program,
        help=summary,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
    )

    def show_version(wanted: bool) -> None:
        if wanted:
            from importlib.metadata import version

            print(name, version("pb-controller"))
            raise typer.Exit

    @app.callback()
    def options(
        version: Annotated[
            bool,
            typer.Option(
                "--version", callback=show_version, is_eager=True, help="Print the version."
            ),
        ] = False,
    ) -> None: ...

    modules = pkgutil.iter_modules(importlib.import_module(package).__path__)
    present = [module.name for module in modules if not module.name.startswith("_")]
    groups = _COMMANDS_BY_TASK.get(name, {})
    task_of = {command: task for task, commands in groups.items() for command in commands}
    in_order = [command for command in dict.fromkeys([*task_of, *present]) if command in present]
    # Importing only the wanted command keeps the daemon small and start-up quick.
    wanted = [command for command in in_order if command in sys.argv[1:2]]
    for command in wanted or in_order:
        function = importlib.import_module(f"{package}.{command}").command
        task = task_of.get(command, "Other commands")
        app.command(command, cls=_Command, rich_help_panel=task)(function)
    return app


def _fail(message: str, exit_code: int) -> None:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(exit_code)
