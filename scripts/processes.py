"""A testnet for the benchmarks, and what its processes use."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def testnet(fpcd: str, flags: list[str]) -> Iterator[list[dict[str, str]]]:
    # Not the system's temporary folder, which may be in memory and flush for free.
    with tempfile.TemporaryDirectory(dir=".", prefix="bench-") as folder:
        command = [fpcd, "testnet", "--dir", folder, *flags]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        try:
            listing = Path(folder, "testnet.json")
            while not listing.exists():
                if process.poll() is not None:
                    sys.exit(f"{' '.join(command)} failed")
                time.sleep(0.2)
            yield [node for node in json.loads(listing.read_text())["nodes"] if node["strategy"] == "honest"]
        finally:
            process.terminate()
            process.wait()


def cpu_seconds(pid: str) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")")[-1].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def peak_mb(pid: str) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
