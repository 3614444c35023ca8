"""A node must run whatever its resolv.conf holds. These containers have only loopback."""

import os
import tempfile
import unittest
from pathlib import Path

from support import IMAGE, docker, eventually, vote_id

NAME = f"fpcdtest{os.getpid()}resolver"


class Resolver(unittest.TestCase):
    def votes_with(self, *mount):
        docker("volume", "create", NAME)
        self.addCleanup(docker, "volume", "rm", NAME)
        common = ["--network", "none", "-v", f"{NAME}:/data"]
        docker("run", "--rm", *common, IMAGE, "init", "--bootstrap", "/dns4/peer.invalid/tcp/7600")
        self.addCleanup(docker, "rm", "-f", NAME)
        docker("run", "-d", "--name", NAME, *common, *mount, IMAGE)
        eventually(lambda: self.assertIn("ready       yes", docker("exec", NAME, "/fpcd", "status")))
        self.assertRegex(docker("exec", NAME, "/fpcd", "vote", vote_id("any"), "like"), "like (voting|final)")

    def file_with(self, content, mode=0o644):
        path = Path(self.enterContext(tempfile.TemporaryDirectory())) / "resolv.conf"
        path.write_bytes(content)
        path.chmod(mode)
        return "-v", f"{path}:/etc/resolv.conf:ro"

    def test_odd(self):
        self.votes_with(*self.file_with(b"nameserver not-an-address\noptions ndots:x \xff\nsearch .\n"))

    def test_empty(self):
        self.votes_with(*self.file_with(b""))

    def test_unreadable(self):
        """Docker always provides the file, so this is how opening it fails as if it were missing."""
        self.votes_with(*self.file_with(b"nameserver 127.0.0.1\n", mode=0))
