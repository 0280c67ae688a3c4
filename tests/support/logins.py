"""The files that secure a broker."""

import subprocess


def password_config(folder, users):
    """Lines for Mosquitto. The password of each user is `secret-of-<user>`."""
    path = folder / "passwords"
    path.write_text("".join(f"{user}:secret-of-{user}\n" for user in users), encoding="utf-8")
    subprocess.run(["mosquitto_passwd", "-U", path], check=True)
    return f"allow_anonymous false\npassword_file {path}\n"


def login(user):
    return user, f"secret-of-{user}"


def certify(folder, name, by=None, address=None):
    """Write `name`.crt and `name`.key, signed by the authority `by` or by itself."""
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
    command += f" -subj /CN={name} -keyout {name}.key -out {name}.crt"
    if by is None:
        command += " -addext keyUsage=keyCertSign"
    else:
        command += f" -CA {by}.crt -CAkey {by}.key -addext basicConstraints=CA:FALSE"
    if address:
        command += f" -addext subjectAltName=IP:{address}"
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
