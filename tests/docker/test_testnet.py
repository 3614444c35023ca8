"""The shipped Compose project, from `up` to `down`. The steps build on each other."""

import os
import re
import unittest

from support import IMAGE, ROOT, call, compose_command, docker, eventually, inspect, run, vote_id

PROJECT = f"fpcdtest{os.getpid()}"
NETWORK = f"{PROJECT}_default"
HONEST = range(8)
BERSERK = 8


def compose(*arguments):
    return run(*compose_command(), "-p", PROJECT, "-f", ROOT / "docker/compose.yaml", *arguments)


def container(node):
    return compose("ps", "-q", f"node-{node}")


def address(name):
    return inspect(name)["NetworkSettings"]["Networks"][NETWORK]["IPAddress"]


def remove_everything():
    compose("--profile", "load", "down", "--volumes", "--remove-orphans", "--timeout", "1")
    for kind in ("container", "network", "volume"):
        assert not docker(kind, "ls", "-q", "--filter", f"name={PROJECT}"), f"a {kind} is left"


class Testnet(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.addClassCleanup(remove_everything)
        compose("up", "-d", "--no-build")
        cls.token = re.search(r"#token=(\w+)", compose("logs", "setup")).group(1)
        cls.decisions = {}

    def test_0_the_project_has_its_own_name_and_pulls_nothing(self):
        plain = [*compose_command(), "-f", ROOT / "docker/compose.yaml"]
        config = run(*plain, "config")
        self.assertEqual(config.count("pull_policy: never"), config.count(" image: "))
        if "version 1." not in run(*compose_command(), "version"):
            self.assertIn("name: fpcd\n", config)

    def get(self, node, path):
        return call(7700 + node, self.token, path)

    def submit(self, name, nodes, likers):
        for node in nodes:
            call(
                7700 + node,
                self.token,
                "/v1/votes",
                {"id": vote_id(name), "opinion": "like" if node in likers else "dislike"},
            )

    def await_agreement(self, name, nodes=HONEST):
        def check():
            votes = [self.get(node, f"/v1/votes/{vote_id(name)}") for node in nodes]
            assert all(vote["status"] == "final" for vote in votes), votes
            return {vote["opinion"] for vote in votes}

        opinions = eventually(check)
        self.assertEqual(len(opinions), 1)
        self.assertEqual(self.decisions.setdefault(name, opinions), opinions)

    def await_reach(self, nodes, ninths):
        """A blacklisted holder stays in the total."""

        def check():
            for node in nodes:
                status = self.get(node, "/v1/status")
                assert abs(status["reachable_mana"] - ninths / 9) < 1e-9 and status["ready"], status

        eventually(check)

    def assert_nothing_lost(self):
        self.await_reach(HONEST, 8)
        for name in self.decisions:
            self.await_agreement(name)
        for node in HONEST:
            self.assertEqual([entry["id"] for entry in self.get(node, "/v1/blacklist")], [type(self).berserk])

    def test_0_the_image_is_small_and_runs_healthy_without_root(self):
        self.assertLess(inspect(IMAGE)["Size"], 40_000_000)
        name = container(0)
        eventually(lambda: self.assertEqual(inspect(name)["State"]["Health"]["Status"], "healthy"))
        self.assertEqual(inspect(name)["Config"]["User"], "65532:65532")
        self.assertEqual(docker("port", name), "7601/tcp -> 127.0.0.1:7700")

    def test_1_votes_agree_and_all_blacklist_the_berserk_container(self):
        self.await_reach(HONEST, 9)
        type(self).berserk = self.get(BERSERK, "/v1/status")["id"]
        self.submit("contested", HONEST, range(5))
        self.await_agreement("contested")
        eventually(lambda: self.assertTrue(all(self.get(node, "/v1/blacklist") for node in HONEST)))
        self.assert_nothing_lost()

    def test_2_a_minority_finalizes_nothing_and_agrees_after_healing(self):
        island, name = f"{PROJECT}_island", container(7)
        docker("network", "create", "--internal", island)
        self.addCleanup(docker, "network", "rm", island)
        docker("network", "connect", "--alias", "node-7", island, name)
        self.addCleanup(docker, "network", "disconnect", island, name)
        docker("network", "disconnect", NETWORK, name)

        def inside(*arguments):
            return docker("exec", name, "/fpcd", *arguments)

        self.await_reach(range(7), 7)
        eventually(lambda: self.assertIn('"reachable_mana": 0.11', inside("status", "--json")))
        inside("vote", vote_id("partitioned"), "dislike")
        self.submit("partitioned", range(7), range(7))
        self.await_agreement("partitioned", range(7))
        self.assertIn("voting after 0 rounds", inside("vote", vote_id("partitioned")))
        docker("network", "connect", "--alias", "node-7", NETWORK, name)
        self.assert_nothing_lost()

    def test_3_a_rolling_restart_stops_each_node_cleanly_and_loses_nothing(self):
        for node in HONEST:
            self.submit(f"rolling {node}", HONEST, range(node))
            name = container(node)
            docker("stop", name)
            self.assertEqual(inspect(name)["State"]["ExitCode"], 0)
            self.await_reach(set(HONEST) - {node}, 7)
            docker("start", name)
            self.await_reach(HONEST, 8)
        for node in HONEST:
            self.await_agreement(f"rolling {node}")
        self.assert_nothing_lost()

    def test_4_a_killed_container_that_returns_at_another_address_is_found(self):
        name, squatter = container(0), f"{PROJECT}_squatter"
        before = address(name)
        self.submit("killed", HONEST, HONEST)
        docker("kill", name)
        self.await_reach(range(1, 8), 7)
        # Takes the free addresses up to the old one. It has no peers to talk to.
        for number in range(3):
            self.addCleanup(docker, "rm", "-f", f"{squatter}{number}")
            docker(
                "run",
                "-d",
                "--name",
                f"{squatter}{number}",
                "--network",
                NETWORK,
                "--no-healthcheck",
                IMAGE,
                "load",
                "127.0.0.1:9",
            )
        docker("start", name)
        self.assertNotEqual(address(name), before)
        self.await_agreement("killed")
        self.assert_nothing_lost()

    def test_5_down_then_up_loses_nothing_even_if_names_resolve_late(self):
        compose("down")
        compose("up", "-d", "--no-build", "node-7")
        first = eventually(lambda: self.get(7, "/v1/status"))["round"]
        eventually(lambda: self.assertGreater(self.get(7, "/v1/status")["round"], first + 6))
        self.assertEqual(self.get(7, "/v1/status")["reachable_mana"], 1 / 9)
        compose("up", "-d", "--no-build")
        self.assert_nothing_lost()

    def test_6_the_load_profile_brings_a_stream_of_conflicts(self):
        compose("--profile", "load", "up", "-d", "--no-build")
        enough = len(self.decisions) + 4
        eventually(lambda: self.assertGreaterEqual(len(self.get(0, "/v1/votes?status=final")["votes"]), enough))
