"""A site away from the origin: two rooms, one beam, and a floor image with a red top left."""

from PIL import Image

_SITE = """version = 1
name = "lab"
devices = "devices.csv"
beacons = "beacons.csv"
state_dir = "state"
speed = 600
mqtt = {{port = {port}}}
radio = {{frequency_hz = 915e6, walls = "walls.csv"}}
device = {{draw_w = 3e-5, capacity_j = 0.2}}
beacon = {{gain_dbi = 8, eirp_w = 3, beamwidth_deg = 65, idle_w = 3, efficiency = 0.12}}
plan = {{image = "floor.png", image_bounds = {{x = [98, 114], y = [48, 60]}}}}
"""


def write_two_rooms(folder, port=1883):
    folder.mkdir(exist_ok=True)
    (folder / "site.toml").write_text(_SITE.format(port=port))
    (folder / "devices.csv").write_text("id,x,y,z\nd0,102,57,1\nd1,103,56,1\n")
    (folder / "beacons.csv").write_text("id,x,y,z,azimuth_deg\nb0,100.5,57,1,0\n")
    walls = ["100,50,112,50,brick", "100,58,112,58,brick", "105,50,105,58,metal"]
    (folder / "walls.csv").write_text("\n".join(["x0,y0,x1,y1,material", *walls]))
    image = Image.new("RGB", (160, 120), "white")
    image.paste("red", (0, 0, 15, 15))
    image.save(folder / "floor.png")
    return folder
