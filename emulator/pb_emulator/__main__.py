"""The `pbemu` program."""

from pb_controller.process.cli import run_program


def main() -> None:
    run_program("pbemu", "Emulate and simulate beacons and devices.", "pb_emulator.commands")


if __name__ == "__main__":
    main()
