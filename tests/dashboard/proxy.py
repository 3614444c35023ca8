"""Debian's nginx in front of a node, on loopback."""

import re
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

MANUAL = Path(__file__).resolve().parents[2] / "docs/operators.md"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def nginx(folder, server, port):
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    paths = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
    config = Path(folder, "nginx.conf")
    config.write_text(f"daemon off; pid {folder}/pid; events {{}} http {{ access_log off; {paths} {server} }}")
    with subprocess.Popen(["nginx", "-c", config, "-e", "stderr"]) as process:
        try:
            while process.poll() is None:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.05)
            assert process.poll() is None, "nginx has ended"
            yield
        finally:
            process.terminate()


@contextmanager
def plain(api):
    port = free_port()
    server = f"server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass {api}; }} }}"
    with tempfile.TemporaryDirectory() as folder, nginx(folder, server, port):
        yield f"http://127.0.0.1:{port}"


@contextmanager
def from_manual(api):
    """Gives the address, and the file of its self-signed certificate."""
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        request = (
            f"openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=node -keyout {folder}/key.pem"
            f" -out {folder}/cert.pem -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        )
        subprocess.run(request.split(), check=True, capture_output=True)
        block = re.search(r"```nginx\n(.*?)```", MANUAL.read_text(), re.DOTALL).group(1)
        block = block.replace("listen 443", f"listen 127.0.0.1:{port}").replace("/etc/ssl/fpcd", folder)
        with nginx(folder, block.replace("http://127.0.0.1:7601", api), port):
            yield f"https://127.0.0.1:{port}", f"{folder}/cert.pem"
