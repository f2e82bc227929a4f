"""Makes certificates for tests of Ray with TLS."""

import subprocess


def ray_tls(folder):
    """Makes an authority and a loopback certificate, and returns the variables that turn Ray's TLS on."""
    folder.mkdir(exist_ok=True)
    new_certificate = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1"
    leaf = "-addext subjectAltName=IP:127.0.0.1,DNS:localhost -addext basicConstraints=CA:FALSE"
    for command in (
        f"{new_certificate} -subj /CN=authority -keyout ca.key -out ca.crt",
        f"{new_certificate} -subj /CN=node -keyout node.key -out node.crt -CA ca.crt -CAkey ca.key {leaf}",
    ):
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    files = {"SERVER_CERT": "node.crt", "SERVER_KEY": "node.key", "CA_CERT": "ca.crt"}
    return {"RAY_USE_TLS": "1"} | {f"RAY_TLS_{name}": str(folder / file) for name, file in files.items()}
