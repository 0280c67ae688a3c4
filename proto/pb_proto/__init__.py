"""What controller and nodes agree on: messages, topics, the MQTT link, site files, physics."""
