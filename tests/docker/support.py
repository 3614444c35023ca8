"""Docker and HTTP helpers. Everything that they create is removed again, also on a signal."""

import hashlib
import json
import os
import signal
import subprocess
import time
import urllib.request
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
IMAGE = os.environ["FPCD_IMAGE"]
PATIENCE_SECONDS = 120
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))

# As an ordinary error, a signal lets unittest run its cleanups.
for number in (signal.SIGINT, signal.SIGTERM):
    signal.signal(number, lambda *_: (_ for _ in ()).throw(RuntimeError("interrupted")))


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, f"{command} failed:\n{done.stdout[-3000:]}{done.stderr[-3000:]}"
    return done.stdout.strip()


def docker(*arguments):
    return run("docker", *arguments)


def inspect(name):
    return json.loads(docker("inspect", name))[0]


def compose_command():
    if "COMPOSE" in os.environ:
        return os.environ["COMPOSE"].split()
    has_v2 = subprocess.run(["docker", "compose", "version"], capture_output=True, check=False).returncode == 0
    return ["docker", "compose"] if has_v2 else ["docker-compose"]


def eventually(attempt):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        try:
            return attempt()
        except (AssertionError, OSError):
            if time.monotonic() > deadline:
                raise
            time.sleep(0.3)


def vote_id(name):
    return hashlib.sha256(name.encode()).hexdigest()


def call(port, token, path, body=None):
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
    data = None if body is None else json.dumps(body).encode()
    with DIRECT.open(urllib.request.Request(f"http://127.0.0.1:{port}{path}", data, headers), timeout=10) as answer:
        return json.load(answer)
