"""The `pbctl` program."""

from pb_controller.process.cli import run_program


def main() -> None:
    run_program(
        "pbctl", "Plan, run and watch a site of RF power beacons.", "pb_controller.commands"
    )


if __name__ == "__main__":
    main()
