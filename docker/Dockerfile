# One image for every container of the testbed. The base is Debian 12 or Ubuntu 24.04, or later.
ARG BASE_IMAGE=debian:bookworm-slim
FROM ${BASE_IMAGE}

RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates mosquitto mosquitto-clients python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group pb \
    && install -d -o pb -g pb /state \
    && python3 -m venv /opt/pb-controller
ENV PATH=/opt/pb-controller/bin:$PATH

# Dependencies first, so that a change to the source does not install them again.
COPY pyproject.toml constraints.txt /source/
RUN cd /source \
    && python -c 'import tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; extras = project["optional-dependencies"]; print(*project["dependencies"], *extras["llrp"], *extras["scpi"], sep="\n")' \
        > requirements.txt \
    && pip install --no-cache-dir -c constraints.txt -r requirements.txt

COPY . /source
# The files' modes follow the umask of whoever checked them out.
RUN pip install --no-cache-dir --no-deps /source \
    && install -D -m 644 -t /site /source/emulator/pb_emulator/demo/site/*.* \
    && python -m pb_emulator.equipment.assign /site /equipped equipment \
    && chmod -R a+rX /equipped \
    && install -m 644 /source/systemd/mosquitto.conf /etc/mosquitto/conf.d/pb-controller.conf \
    && install -m 644 /source/docker/mosquitto.conf /etc/mosquitto/mosquitto.conf \
    && chmod -R a+rX /opt/pb-controller/lib/*/site-packages/pb_*

ENV PB_STATE_DIR=/state
USER 10001:10001
CMD ["pbctl", "run", "/site"]
