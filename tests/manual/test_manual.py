"""Follows the manual word for word, from an empty folder. FPCD names the binary, and ARCHIVE a release archive.

Every `sh` block of a task page is run, unless `<!-- not run: WHY -->` stands before it. Each line of a `text` block
must then be in the output, with anything in place of `…`.
"""

import contextlib
import functools
import os
import re
import shutil
import signal
import subprocess
import tempfile
import unittest
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
FPCD = Path(os.environ["FPCD"]).resolve()
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(<!-- not run: [^\n]+ -->\n)?^ *```(\w*)\n(.*?)^ *```", re.DOTALL | re.MULTILINE)


def blocks(page, language):
    return [body for skip, kind, body in BLOCK.findall(page.read_text()) if kind == language and not skip]


@functools.cache
def help_of(*words):
    done = subprocess.run([FPCD, *words, "--help"], capture_output=True, text=True, check=False)
    return done.stdout if done.returncode == 0 else None


def anchors(page):
    titles = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


class Manual(unittest.TestCase):
    def follow(self, name, files=()):
        page, folder = ROOT / name, Path(self.enterContext(tempfile.TemporaryDirectory()))
        for file in files:
            shutil.copy(file, folder)
        script = "".join(blocks(page, "sh"))
        self.assertTrue(script)
        environment = {"PATH": f"{FPCD.parent}:{os.environ['PATH']}", "HOME": str(folder), "FPCD_SOURCE": str(ROOT)}
        # A file, since what the page leaves running would hold a pipe open.
        log = self.enterContext(tempfile.TemporaryFile("w+"))
        shell = subprocess.Popen(
            ["bash", "-euc", script],
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        with contextlib.suppress(subprocess.TimeoutExpired):
            shell.wait(240)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
        code = shell.wait()
        log.seek(0)
        output = log.read()
        self.assertEqual(code, 0, output)
        for line in "".join(blocks(page, "text")).splitlines():
            self.assertRegex(output, ".*".join(map(re.escape, line.strip().split("…"))))

    def test_readme(self):
        self.follow("README.md")

    def test_install(self):
        self.follow("docs/install.md", [os.environ["ARCHIVE"], os.environ["ARCHIVE"] + ".sha256"])

    def test_testnet(self):
        self.follow("docs/testnet.md")

    def test_ledger(self):
        self.follow("docs/ledger.md")

    def test_adversary(self):
        self.follow("docs/adversary.md")

    def test_every_command_and_flag_on_any_page_exists(self):
        checked = 0
        for page in PAGES:
            text = page.read_text().replace("\\\n", " ")
            lines = [line for _, kind, body in BLOCK.findall(text) if kind == "sh" for line in body.splitlines()]
            for code in lines + re.findall(r"`([^`]+)`", BLOCK.sub("", text)):
                for first, second, rest in re.findall(
                    r"(?:^|[&;(] *)fpcd ([a-z-]+)( [a-z-]+\b)?([^#|&;]*)", code.strip()
                ):
                    with self.subTest(page=page.name, command=code):
                        usage = help_of(first)
                        self.assertIsNotNone(usage)
                        if "<COMMAND>" in usage and re.match(r" [a-z]", second):
                            usage = help_of(first, second.strip())
                            self.assertIsNotNone(usage)
                        for flag in re.findall(r"(?<= )--[a-z0-9-]+", second + rest):
                            self.assertRegex(usage, rf"{flag}(?![\w-])")
                        checked += 1
        self.assertGreater(checked, 50)

    def test_every_link_leads_somewhere(self):
        for page in PAGES:
            for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
                with self.subTest(page=page.name, link=f"{path}#{anchor}"):
                    target = page.parent / path if path else page
                    self.assertTrue(target.exists())
                    self.assertTrue(not anchor or anchor in anchors(target))
