"""Cuts the power at every write of a real node, and starts it on what is left. FPCD names the binary.

A run is recorded once, with the time of each answer. What the node had answered before a cut must hold after it.
`FPC_SEEDS=5` tears the writes at each cut in five ways.
"""

import contextlib
import json
import os
import random
import re
import shutil
import signal
import subprocess
import tempfile
import time
import unittest
import urllib.request
from pathlib import Path

from disk import STRACE, Disk, Folder, image, write_image

ROOT = Path(__file__).resolve().parents[2]
FPCD = Path(os.environ["FPCD"]).resolve()
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def ask(api, path, body=None):
    headers = {"Accept": "application/json", "Content-Type": "application/json"}
    request = urllib.request.Request(f"{api}/v1/{path}", body and json.dumps(body).encode(), headers)
    with OPENER.open(request, timeout=120) as answer:
        return json.load(answer)


@contextlib.contextmanager
def running(home, tracer=(), last_signal=signal.SIGKILL):
    """Yields the address of the API."""
    flags = ["--home", home, "--listen", "/ip4/127.0.0.1/tcp/0", "--api", "127.0.0.1:0"]
    command = [*tracer, "sh", "-c", 'echo $$; exec "$@"', "-", FPCD, "run", *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        pid, log = int(process.stdout.readline()), ""
        while not (found := re.search(r"the API is at (http://[\d.:]+)", log)):
            line = process.stderr.readline()
            assert line, f"the node did not start: {log}"
            log += line
        try:
            yield found[1]
        finally:
            os.kill(pid, last_signal)
            process.communicate()


def decisions(api):
    return {(it["seq"], it["id"], it["opinion"]) for it in ask(api, "feed")["events"] if it["type"] == "decision"}


class PowerCuts(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory())).resolve()
        self.home, self.traces = self.folder / "home", []
        # Each is the time of an answer, and a check that it still holds.
        self.promises = []

    def tracer(self):
        self.traces.append(self.folder / f"trace-{len(self.traces)}")
        return [*STRACE, "-o", self.traces[-1]]

    def fpcd(self, *arguments, tracer=()):
        subprocess.run([*tracer, FPCD, *arguments, "--home", self.home], check=True, capture_output=True)

    def promise(self, api, path, part=lambda answer: answer):
        answer = part(ask(api, path))
        self.promises.append((time.time(), lambda api: self.assertEqual(part(ask(api, path)), answer, path)))

    def promise_decisions(self, api):
        announced = decisions(api)
        self.assertTrue(announced)
        self.promises.append((time.time(), lambda api: self.assertLessEqual(announced, decisions(api))))

    def decide(self, api, number, spends):
        vote = {"id": f"{number:064x}", "opinion": "like", "spends": spends}
        ask(api, "votes", vote)
        self.promises.append((time.time(), lambda api: ask(api, f"votes/{vote['id']}")))
        ask(api, f"votes/{vote['id']}?wait=60")
        self.promise_decisions(api)
        self.promise(api, f"votes/{vote['id']}/certificate", lambda it: it["quorum"])
        self.promise(api, f"spends?spend={spends[-1]}", lambda it: it["winner"])

    def cut_everywhere(self, disk):
        copy, cuts, seen = self.folder / "after", 0, set()
        for trace in self.traces:
            for began, call in disk.replay(trace):
                cuts += 1
                due = [check for answered, check in self.promises if answered < began]
                for seed in range(int(os.environ.get("FPC_SEEDS", "1"))):
                    rng = random.Random(f"{cuts} {seed}")
                    share = rng.choice([0, 0.5, 0.9, 0.99])
                    left = image(disk.root, lambda rng=rng, share=share: rng.random() < share)
                    if (state := hash((repr(left), len(due)))) in seen:
                        continue
                    seen.add(state)
                    write_image(left, copy)
                    with self.subTest(cut=cuts, before=call, seed=seed), running(copy) as api:
                        ask(api, "status")
                        for check in due:
                            check(api)
        self.assertTrue(image(disk.root) == image(Folder(self.home)), "the replay has missed a write")
        print(f"{cuts} cuts, {len(seen)} distinct")

    def test_a_new_node_that_decides_stops_and_writes_its_index(self):
        self.fpcd("init")
        disk = Disk(self.home)
        with running(self.home, self.tracer(), signal.SIGTERM) as api:
            self.decide(api, 1, ["coin"])
            self.decide(api, 2, ["coin"])
            self.decide(api, 3, [f"c{number}" for number in range(4096)])
        self.assertTrue(any((self.home / "fpcd.index/tables").iterdir()))
        with running(self.home, self.tracer()) as api:
            self.decide(api, 4, ["c7"])
        self.cut_everywhere(disk)

    def test_a_restore_over_a_node_that_was_killed(self):
        self.fpcd("init")
        with running(self.home) as api:
            self.decide(api, 1, ["coin"])
            self.fpcd("backup", "--out", self.folder / "backup")
        disk = Disk(self.home)
        self.fpcd("restore", self.folder / "backup", tracer=self.tracer())
        with running(self.home, self.tracer()) as api:
            self.decide(api, 2, ["another"])
        self.cut_everywhere(disk)

    def migrate(self, name):
        write_image(image(Folder(ROOT / "tests/stored" / name)), self.home)
        shutil.copytree(self.home, self.folder / "undisturbed")
        with running(self.folder / "undisturbed") as api:
            finals = ask(api, "votes?status=final")["votes"]
            self.assertTrue(finals)
            for vote in finals[:3] + finals[-3:]:
                self.promise(api, f"votes/{vote['id']}")
        disk = Disk(self.home)
        with running(self.home, self.tracer(), signal.SIGTERM) as api:
            ask(api, "status")
        self.cut_everywhere(disk)

    def test_the_first_start_on_a_home_of_the_first_release(self):
        self.migrate("home-2")

    def test_the_first_start_on_a_home_of_the_second_release(self):
        self.migrate("home-5")
