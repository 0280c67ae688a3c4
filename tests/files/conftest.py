import os

import pytest

HEAD = 'name = "lab"\ndevices = "devices.csv"\nbeacons = "beacons.csv"\n'


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in [name for name in os.environ if name.startswith("PB_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def folder_with(tmp_path):
    """Makes a site folder from the rest of a site file, and tables by name."""

    def folder_with(toml="", **tables):
        folder = tmp_path / "site"
        folder.mkdir(exist_ok=True)
        (folder / "site.toml").write_text(HEAD + toml)
        usual = {"devices": "id,x,y\nd1,0,0\nd2,4,0\n", "beacons": "id,x,y,z\nb1,1,0,2\n"}
        for name, text in (usual | tables).items():
            (folder / f"{name}.csv").write_text(text)
        return folder

    return folder_with
