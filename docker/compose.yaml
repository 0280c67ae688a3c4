# The demo site on a network of its own. Start it with `make testbed`; see docs/testbed.md.

x-container: &container
  image: ${IMAGE:-pb-controller:testbed}
  init: true
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment: &environment
    PB_MQTT__HOST: broker
    PB_MQTT__KEEPALIVE_S: "2"
    PB_SPEED: ${SPEED:-60}
    PB_BEACONS: ${BEACON_TABLE:-/site/beacons.csv}

x-health: &health
  interval: 5s
  timeout: 130s # a check may wait for the next slot, which is 120 s away at SPEED=1
  retries: 3
  start_period: 60s

services:
  broker:
    <<: *container
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        BASE_IMAGE: ${BASE_IMAGE:-debian:bookworm-slim}
    command: mosquitto -c /etc/mosquitto/mosquitto.conf
    ports: ["127.0.0.1:${MQTT_PORT-11883}:1883"]
    healthcheck:
      <<: *health
      test: mosquitto_sub -t '$$SYS/broker/version' -C 1 -W 4

  controller:
    <<: *container
    command: pbctl run /site
    depends_on: [broker]
    environment:
      <<: *environment
      PB_METRICS__HOST: 0.0.0.0
      PB_METRICS__PORT: "9464"
    volumes: ["state:/state"]
    ports: ["127.0.0.1:${METRICS_PORT-19464}:9464"]
    healthcheck:
      <<: *health
      test: python -c 'import urllib.request as web; web.urlopen("http://127.0.0.1:9464/healthz", timeout=4)'

  dashboard:
    <<: *container
    command: pbctl dashboard /site --listen 0.0.0.0 --http-port 8080
    depends_on: [broker]
    ports: ["127.0.0.1:${DASHBOARD_PORT-18080}:8080"]
    healthcheck:
      <<: *health
      test: python -c 'import urllib.request as web; web.urlopen("http://127.0.0.1:8080/", timeout=4)'

  # A container of nodes is healthy while one of its own nodes is online, or reporting.
  beacons-1:
    <<: *container
    command: pbemu beacon /site --share 1/2
    depends_on: [broker]
    healthcheck:
      <<: *health
      test: mosquitto_sub -h broker -t pb/demo/beacon/b01/status -C 1 -W 4 | grep online

  beacons-2:
    <<: *container
    command: pbemu beacon /site --share 2/2
    depends_on: [broker]
    healthcheck:
      <<: *health
      test: mosquitto_sub -h broker -t pb/demo/beacon/b14/status -C 1 -W 4 | grep online

  # With AGENT=1 these two take the place of those above.
  equipment:
    <<: *container
    profiles: [agent]
    command: pbemu equipment /site --listen 0.0.0.0
    depends_on: [broker]
    healthcheck:
      <<: *health
      test: mosquitto_sub -h broker -t 'pbemu/demo/air/+' -C 1 -W 4

  agent:
    <<: *container
    profiles: [agent]
    command: pbctl agent /site
    depends_on: [equipment]
    environment:
      <<: *environment
      PYVISA_LIBRARY: "@py" # the search for a maker's VISA library needs a folder to write in
    healthcheck:
      <<: *health
      test: mosquitto_sub -h broker -t pb/demo/beacon/b03/status -C 1 -W 4 | grep online

  devices-1:
    <<: *container
    command: pbemu device /site --share 1/2
    depends_on: [broker]
    healthcheck:
      <<: *health
      test: mosquitto_sub -h broker -t pb/demo/device/d01/battery -C 1 -W 125

  devices-2:
    <<: *container
    command: pbemu device /site --share 2/2 --gateway hall
    depends_on: [broker]
    healthcheck:
      <<: *health
      test: mosquitto_sub -h broker -t pb/demo/gateway/hall/batteries -C 1 -W 125

volumes:
  state:
