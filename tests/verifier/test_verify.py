"""Tests of client/examples/verify.py. They need the packages blake3 and pynacl."""

import copy
import json
import runpy
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

ROOT = Path(__file__).resolve().parents[2]
SCRIPT, VECTORS = ROOT / "client/examples/verify.py", ROOT / "docs/vectors"
v = SimpleNamespace(**runpy.run_path(str(SCRIPT)))
GENESIS = (VECTORS / "genesis.json").read_bytes()
PROOFS = {
    "certificate": 'won, with the spends ["coin-7"].',
    "loser": '["coin-7"], for which only the issuer',
    "checkpoint": "Checkpoint 2 is final: the log has 21 winners",
    "inclusion": 'at position 21 of the log, with the spends ["caf\\u00e9", "coin-20", ',
}
# No signature covers these. A `version` must still be 1; `next` only says where to ask for more.
UNSIGNED = {"version": "refused", "next": "ignored"}


def load(name):
    return json.loads((VECTORS / f"{name}.json").read_bytes())


def check(file, epochs=None, genesis=GENESIS):
    return v.Verifier(genesis, epochs or load("epochs")).verify(file)


def changes(value):
    """Other values for one field: well-formed ones, which reach the hashes, and malformed ones."""
    if isinstance(value, bool):
        yield not value
    elif isinstance(value, int | float):
        yield from (value + 1, value - 1, 2**64, True, str(value))
    elif isinstance(value, str):
        yield value[:-1] + ("2" if value[-1] == "1" else "1")
        yield ("2" if value[0] == "1" else "1") + value[1:]
        yield {"like": "dislike", "dislike": "like"}.get(value, value + "00")
        yield "\ud800\n"
    elif isinstance(value, list):
        yield value + ["00" * 32]
        if value:
            yield value[:-1]
    yield from (other for other in (None, {}, -1) if other != value)


def variants(parent, path=()):
    """Yield the path of each field below parent, with a copy of parent in which only that field differs."""
    for name in parent if isinstance(parent, dict) else range(len(parent)):
        value, here = parent[name], (*path, name)
        found = [(here, other) for other in changes(value)]
        if isinstance(value, dict | list):
            found += variants(value, here)
        for where, other in found:
            changed = copy.copy(parent)
            changed[name] = other
            yield where, changed


def run(*files):
    return subprocess.run([sys.executable, "-B", SCRIPT, *files], capture_output=True, text=True, timeout=30)


class Vectors(unittest.TestCase):
    def test_all_verify(self):
        for name, words in PROOFS.items():
            with self.subTest(name):
                done = run(VECTORS / "genesis.json", VECTORS / "epochs.json", VECTORS / f"{name}.json")
                self.assertEqual((done.returncode, done.stderr, done.stdout.count("\n")), (0, "", 1))
                self.assertIn(words, done.stdout)

    def test_a_checkpoints_certificate_verifies_alone(self):
        self.assertEqual(check(load("checkpoint")["certificate"]), check(load("checkpoint")))

    def test_steps(self):
        verifier, cert, proof = v.Verifier(GENESIS, load("epochs")), load("certificate"), load("inclusion")
        with mock.patch.object(v.VerifyKey, "verify", autospec=True) as verify:
            verifier.verify(cert)
        key, message, _ = verify.call_args_list[0].args
        steps = {
            "network": verifier.network,
            "table": v.digest(verifier.tables[1]),
            "scope": v.scope(1, verifier.tables[1]),
            "spend": v.spend(cert["spends"][0]),
            "seal": v.seal(cert["spends"]),
            "list": message[-64:-32],
            "opinions": message[-32:],
            "key": bytes(key),
            "message": message,
            "entry": v.entry(proof, proof["spends"]),
        }
        self.assertEqual({name: value.hex() for name, value in steps.items()}, load("steps"))


class Refusals(unittest.TestCase):
    def walk(self, original, verify):
        verify(original)
        for path, changed in variants(original):
            with self.subTest(path):
                if UNSIGNED.get(path[-1]) == "ignored":
                    verify(changed)
                else:
                    self.assertRegex(self.fault(verify, changed), r"\A[^\n]+\Z")

    def fault(self, verify, *args):
        with self.assertRaises(ValueError) as caught:
            verify(*args)
        return str(caught.exception)

    def test_any_change_to_a_proof(self):
        verifier = v.Verifier(GENESIS, load("epochs"))
        for name in PROOFS:
            with self.subTest(name):
                self.walk(load(name), verifier.verify)

    def test_any_change_to_the_epochs(self):
        self.walk(load("epochs"), lambda epochs: check(load("certificate"), epochs))

    def test_any_change_to_the_genesis(self):
        def verify(genesis):
            check(load("certificate"), genesis=(json.dumps(genesis, indent=2, sort_keys=True) + "\n").encode())

        self.walk(load("genesis"), verify)

    def test_too_little_mana(self):
        cert = load("certificate")
        cert["quorum"]["lists"][0]["signers"].pop()
        self.assertIn("too little mana: 70 of 110", self.fault(check, cert))

    def test_a_doubled_signer(self):
        cert = load("certificate")
        signers = cert["quorum"]["lists"][0]["signers"]
        signers[2] = signers[0]
        self.assertIn("signs twice", self.fault(check, cert))

    def test_signers_count_once_over_all_lists(self):
        cert = load("certificate")
        (part,) = cert["quorum"]["lists"]
        cert["quorum"]["lists"] = [part | {"signers": [signer]} for signer in part["signers"]]
        check(cert)
        cert["quorum"]["lists"][2] = cert["quorum"]["lists"][0]
        self.assertIn("signs twice", self.fault(check, cert))

    def test_a_hidden_spend(self):
        # The seal stays the same, so no signature would catch this.
        for name in ("certificate", "loser", "inclusion"):
            file = load(name)
            file["spends"][0] = "\ufffdhash " + v.spend(file["spends"][0]).hex()
            self.assertIn("hidden", self.fault(check, file))

    def test_a_forced_amendment(self):
        epochs = load("epochs")
        epochs["amendments"][0]["quorum"]["lists"] = []
        self.assertIn("forced", self.fault(check, load("certificate"), epochs))

    def test_bad_files_give_one_line(self):
        with tempfile.TemporaryDirectory() as folder:
            bad = Path(folder, "bad.json")
            good = [VECTORS / f"{name}.json" for name in ("genesis", "epochs", "certificate")]
            results = [run(), run(*good[:2], bad)]
            for i, data in enumerate([b"", b"\xff", b"[]", b"{}", b"[" * 100_000, b"{}"]):
                bad.write_bytes(data)
                results.append(run(*good[: i % 3], bad, *good[i % 3 + 1 :]))
        for done in results:
            self.assertEqual((done.returncode, done.stdout), (1, ""))
            self.assertRegex(done.stderr, r"\Aerror: [^\n]+\n\Z")
