"""Where beacons go, how many are needed, and whether a site can be sustained."""
