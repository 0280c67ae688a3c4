import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial import KDTree

from pb_emulator.commands.layout import command
from pb_emulator.world.layout import floor_m, make_layout
from pb_proto.errors import InputError
from support.sites import SHARED, needs_shared, reference_layout_m


def test_the_program_prints_the_reference_layout():
    arguments = [sys.executable, "-m", "pb_emulator", "layout", "--seed", "3", "--kind", "uniform"]
    lines = subprocess.check_output(arguments, text=True).splitlines()
    assert np.array_equal(
        np.loadtxt(lines[1:], delimiter=",", usecols=(1, 2)), reference_layout_m(3)
    )


@needs_shared
@pytest.mark.parametrize("seed", range(6))
def test_the_reference_files_are_reproduced(tmp_path, seed):
    command(seed=seed, output=tmp_path / "d.csv")
    assert (tmp_path / "d.csv").read_text() == (
        SHARED / f"layouts/reference-{seed}.csv"
    ).read_text()


@pytest.mark.parametrize("kind", ["uniform", "clustered", "grid"])
@pytest.mark.parametrize("count", [1, 7, 200])
def test_layouts_are_seeded_distinct_and_on_the_floor(kind, count):
    position_m = make_layout(count, 40, 5, 1, kind)
    assert np.array_equal(position_m, make_layout(count, 40, 5, 1, kind))
    assert np.unique(position_m, axis=0).shape == (count, 2)
    assert ((position_m >= 0) & (position_m <= [40, 5])).all()


def test_kinds_differ_in_how_near_neighbours_are():
    def spacing_m(kind):
        position_m = make_layout(200, 30, 15, 0, kind)
        return KDTree(position_m).query(position_m, 2)[0][:, 1].mean()

    assert spacing_m("clustered") < spacing_m("uniform") < spacing_m("grid")


def test_sides_that_are_not_given_keep_the_density():
    assert floor_m(256) == (60, 30)
    assert (floor_m(64, width_m=45), floor_m(64, depth_m=45)) == ((45, 10), (10, 45))
    assert floor_m(1000, 3, 4) == (3, 4)


@pytest.mark.parametrize("width", [0, -1, float("nan"), float("inf")])
def test_an_impossible_floor_is_refused(width):
    with pytest.raises(InputError, match="--width"):
        command(width=width)
