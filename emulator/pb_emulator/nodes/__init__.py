"""The world's beacons and devices as MQTT client processes."""
