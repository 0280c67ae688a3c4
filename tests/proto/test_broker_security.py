"""TLS, client certificates and passwords against Mosquitto. Every failure names its cause."""

import pytest

from pb_emulator.demo.broker import free_port
from pb_proto.errors import InputError
from support.logins import certify, password_config
from support.rig import PATIENCE_S, Rig, eventually

PASSWORD = {"username": "ann", "password": "secret-of-ann"}
TRUSTING = {"ca_file": "ca.crt"}
CERTIFIED = TRUSTING | {"cert_file": "ann.crt", "key_file": "ann.key"}


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    rig = Rig(tmp_path_factory.mktemp("secure"))
    for name, by, address in [
        ("ca", None, None),
        ("other-ca", None, None),
        ("broker", "ca", "127.0.0.1"),
        ("misnamed", "ca", "127.0.0.2"),
        ("ann", "ca", None),
        ("stranger", "other-ca", None),
    ]:
        certify(rig.folder, name, by, address)
    rig.ports = {"plain": rig.port} | {name: free_port() for name in ("tls", "misnamed", "mutual")}
    config = password_config(rig.folder, ["ann"])
    for name, own in (("tls", "broker"), ("misnamed", "misnamed"), ("mutual", "broker")):
        config += f"listener {rig.ports[name]} 127.0.0.1\ncafile {rig.folder}/ca.crt\n"
        config += f"certfile {rig.folder}/{own}.crt\nkeyfile {rig.folder}/{own}.key\n"
    rig.start_broker(config + "require_certificate true\nuse_identity_as_username true")
    rig.logged("running", f"broker-{rig.port}")
    yield rig
    rig.close()


@pytest.fixture
def connect(broker, link_to, monkeypatch):
    monkeypatch.chdir(broker.folder)

    def started(listener, **settings):
        link = link_to(broker.ports[listener], **settings)
        link.start()
        return link

    return started


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
@pytest.mark.parametrize(
    ("listener", "settings"),
    [("plain", PASSWORD), ("tls", PASSWORD | TRUSTING), ("mutual", CERTIFIED)],
)
def test_it_gets_in(connect, listener, settings, protocol):
    assert connect(listener, protocol=protocol, **settings).ready.wait(PATIENCE_S)


@pytest.mark.parametrize(
    ("listener", "settings", "cause"),
    [
        ("plain", {}, "it wants mqtt.username"),
        ("plain", PASSWORD | {"password": "secret-wrong"}, "wrong username or password for 'ann'"),
        ("plain", PASSWORD | {"password": "secret-wrong", "protocol": "5"}, "wrong username or"),
        ("plain", {"username": "ann"}, "no password is set"),
        ("plain", PASSWORD | TRUSTING, "may not speak TLS"),
        ("tls", PASSWORD, "does this port expect TLS"),
        ("tls", PASSWORD | {"tls": True}, "certificate is not trusted"),
        ("tls", PASSWORD | {"ca_file": "other-ca.crt"}, "certificate is not trusted"),
        ("misnamed", PASSWORD | TRUSTING, "not valid for '127.0.0.1'"),
        ("mutual", PASSWORD | TRUSTING, "client certificate"),
        (
            "mutual",
            TRUSTING | {"cert_file": "stranger.crt", "key_file": "stranger.key"},
            "client certificate",
        ),
    ],
)
def test_a_refusal_names_its_cause_and_no_secret(connect, listener, settings, cause):
    link = connect(listener, **settings)
    problem = eventually(lambda: link.problem != "not connected yet" and link.problem)
    assert cause in problem and "secret" not in problem
    assert not link.ready.is_set()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"ca_file": "absent"}, "absent: mqtt.ca_file is not a file"),
        ({"ca_file": "passwords"}, "no readable PEM"),
        (CERTIFIED | {"key_file": "stranger.key"}, "no matching, unencrypted PEM pair"),
        ({"username": "ann", "password_file": "absent"}, "mqtt.password_file is not a file"),
        ({"password": "secret-of-ann"}, "needs mqtt.username"),
        (TRUSTING | {"key_file": "ann.key"}, "needs mqtt.cert_file"),
    ],
)
def test_bad_files_are_bad_input(connect, settings, cause):
    with pytest.raises(InputError, match=cause):
        connect("plain", **settings)


def test_passwords_come_from_files_and_systemd_credentials(connect, tmp_path, monkeypatch):
    file = tmp_path / "mqtt-password"
    file.write_bytes(b"\xef\xbb\xbfsecret-of-ann\r\n")
    file.chmod(0o440)
    assert connect("plain", username="ann", password_file=file).ready.wait(PATIENCE_S)
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    assert connect("plain", username="ann").ready.wait(PATIENCE_S)
