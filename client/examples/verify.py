#!/usr/bin/env python3
"""Check a certificate, a checkpoint or a proof of inclusion, as docs/light-clients.md describes.

Needs the packages blake3 and pynacl. Prints what is proven and exits with 0, or names the fault and exits with 1.
"""

import json
import re
import sys
from pathlib import Path
from typing import Any

from blake3 import blake3
from nacl.exceptions import BadSignatureError
from nacl.signing import VerifyKey

BASE58 = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz"
AMENDMENT, CHECKPOINT = b"\xfffpcd\0v2", b"\xfffpcd\0v2log\0"
HIDDEN = re.compile("\ufffdhash ([0-9a-f]{64})")
Table = dict[bytes, int]


def need(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def get(parent: Any, name: str, kind: type) -> Any:
    value = parent.get(name) if isinstance(parent, dict) else None
    need(type(value) is kind, f"`{name}` is missing or not of type {kind.__name__}")  # isinstance takes true for 1.
    need(not isinstance(value, int) or 0 <= value < 2**64, f"`{name}` is out of range")
    return value


def raw(parent: Any, name: str, size: int = 32) -> bytes:
    text = get(parent, name, str)
    need(re.fullmatch("[0-9a-f]*", text) and len(text) == 2 * size, f"`{name}` is not {size} bytes in lowercase hex")
    return bytes.fromhex(text)


def hashes(parent: Any, name: str) -> list[bytes]:
    return [raw({name: text}, name) for text in get(parent, name, list)]


def u64(n: int) -> bytes:
    return n.to_bytes(8, "little")


def key(name: str) -> bytes:
    need(re.fullmatch(f"[{BASE58}]{{52}}", name), "a node's id is not 52 digits of base58")
    data = sum(BASE58.index(digit) * 58**i for i, digit in enumerate(reversed(name))).to_bytes(39, "big")
    need(data[:7].hex() == "00002408011220", f"{name} does not name an ed25519 key")
    return data[7:]


def keyed(name: str, data: bytes) -> bytes:
    return blake3(data, key=name.encode().ljust(32, b"\0")).digest()


def spend(text: str) -> bytes:
    hidden = HIDDEN.fullmatch(text)
    return bytes.fromhex(hidden[1]) if hidden else blake3(text.encode(), derive_key_context="fpcd v1 spend").digest()


def seal(spends: list[str]) -> bytes:
    return keyed("fpcd v2 spends", b"".join(sorted(map(spend, set(spends)))))


def leaf(data: bytes) -> bytes:
    return keyed("fpcd v1 merkle leaf", data)


def node(left: bytes, right: bytes) -> bytes:
    return keyed("fpcd v1 merkle node", left + right)


def climb(h: bytes, index: int, width: int, path: list[bytes]) -> bytes:
    while width > 1:
        if index % 2 or index + 1 < width:
            need(path, "a Merkle path is too short")
            h, path = node(path[0], h) if index % 2 else node(h, path[0]), path[1:]
        index, width = index // 2, (width + 1) // 2
    need(not path, "a Merkle path is too long")
    return h


def table_of(rows: list[tuple[str, str]]) -> Table:
    need(all(re.fullmatch("[0-9]{1,20}", mana) and int(mana) < 2**64 for _, mana in rows), "a table has a bad amount")
    need(len(dict(rows)) == len(rows), "a table has a node twice")
    return {key(name): int(mana) for name, mana in rows if int(mana)}


def digest(table: Table) -> bytes:
    return blake3(b"".join(k + u64(table[k]) for k in sorted(table, key=lambda k: (-table[k], k)))).digest()


def scope(epoch: int, table: Table) -> bytes:
    return blake3(u64(epoch) + digest(table), derive_key_context="fpcd v2 scope").digest()


def entry(proof: Any, spends: list[str]) -> bytes:
    added = u64(get(proof, "checkpoint", int)) + u64(get(proof, "checkpoint_size", int))
    return leaf(raw(proof, "id") + seal(spends) + added)


class Verifier:
    def __init__(self, genesis: bytes, epochs: Any) -> None:
        settings = parse(genesis, "the genesis file")
        self.network = blake3(genesis).digest()
        self.may_hide = get(settings, "version", int) == 1
        need(settings.get("mana"), "the genesis file names no table")
        founders = get(epochs, "founders", list)
        need(get(epochs, "version", int) == 1, "the epochs have an unknown version")
        amounts = epochs.get("exact_mana") or [get(row, "mana", int) for row in founders]
        need(isinstance(amounts, list) and len(amounts) == len(founders), "`exact_mana` does not match `founders`")
        self.tables = [table_of([(get(row, "node", str), str(n)) for row, n in zip(founders, amounts, strict=True)])]
        need(digest(self.tables[0]) == raw(settings, "mana"), "the founders are not those of the genesis file")
        for epoch, amendment in enumerate(get(epochs, "amendments", list)):
            try:
                self.tables.append(self.amendment(amendment, epoch))
            except ValueError as fault:
                raise ValueError(f"the amendment of epoch {epoch}: {fault}") from None

    def spends(self, vote: Any, may_hide: bool = False) -> list[str]:
        texts = get(vote, "spends", list)
        need(all(isinstance(text, str) for text in texts), "a spend is not a text")
        need(may_hide or self.may_hide or not any(map(HIDDEN.fullmatch, texts)), "a spend is hidden behind its hash")
        return sorted(set(texts))  # The seal covers neither order nor repeats.

    def signed(self, kind: str, name: str, holder: Any, body: bytes) -> None:
        message = f"fpcd v2 {kind}\0".encode() + self.network + key(name) + body
        try:
            VerifyKey(key(name)).verify(message, raw(holder, "signature", 64))
        except BadSignatureError:
            raise ValueError(f"the signature of {name} does not match its {kind}") from None

    def quorum(self, cert: Any, vote: bytes, spends: list[str], stance: int) -> None:
        need(get(cert, "version", int) == 1, "the certificate has an unknown version")
        need(raw(cert, "network") == self.network, "the network differs, or the genesis file was reformatted")
        epoch, quorum = get(cert, "epoch", int), get(cert, "quorum", dict)
        need(epoch < len(self.tables), f"the epochs end before epoch {epoch}; fetch the rest")
        table, signers = self.tables[epoch], set[bytes]()
        need(raw(cert, "table") == digest(table), f"`table` is not the table of epoch {epoch}")
        need(get(quorum, "epoch", int) == epoch, "the quorum is of another epoch")
        for part in get(quorum, "lists", list):
            n, i = get(part, "len", int), get(part, "index", int)
            ids, seals = hashes(part, "ids"), hashes(part, "seals")
            need(i < n <= 131072, "a list's `index` or `len` is out of range")
            need(len(ids) == len(seals) == min(8, n - i // 8 * 8), "a list has the wrong number of ids or seals")
            need((ids[i % 8], seals[i % 8]) == (vote, seal(spends)), "the quorum is about another id or other spends")
            votes = climb(node(leaf(b"".join(ids)), leaf(b"".join(seals))), i // 8, (n + 7) // 8, hashes(part, "path"))
            head = u64(get(quorum, "round", int)) + n.to_bytes(4, "little") + node(votes, scope(epoch, table))
            need(get(part, "signers", list), "a list has no signer")
            for signer in part["signers"]:
                name, stances = get(signer, "node", str), raw(signer, "stances", min(128, n - i // 128 * 128))
                need(key(name) in table, f"{name} has no mana in epoch {epoch}")
                need(key(name) not in signers, f"{name} signs twice")
                need(max(stances) <= 9 and stances[i % 128] == stance, f"{name} has a wrong stance")
                opinions = climb(leaf(stances), i // 128, (n + 127) // 128, hashes(signer, "path"))
                self.signed("statement", name, signer, head + opinions)
                signers.add(key(name))
        mana, total = sum(table[k] for k in signers), sum(table.values())
        need(3 * mana > 2 * total, f"the signers hold too little mana: {mana} of {total}")

    def own_vote(self, cert: Any, prefix: bytes) -> list[str]:
        spends = self.spends(cert, may_hide=prefix == CHECKPOINT)
        need(cert.get("opinion") == "like" and cert.get("lost_to") is None, "the certificate is not a winner's")
        need(raw(cert, "id") == prefix + seal(spends)[len(prefix) :], "the id does not follow from the spends")
        self.quorum(cert, raw(cert, "id"), spends, 7)
        return spends

    def amendment(self, cert: Any, epoch: int) -> Table:
        need(get(cert, "epoch", int) == epoch, "it is missing or out of order")
        need(get(get(cert, "quorum", dict), "lists", list), "it was forced, and has no signatures")
        spends, start = self.own_vote(cert, AMENDMENT), f"\ufffdtable v1 after epoch {epoch}: "
        need(len(spends) in (2, 3), "it must have two or three spends")
        need(spends[0] == f"\ufffdepoch {epoch}" and spends[1].startswith(start), "it names no epoch or no table")
        need(len(spends) == 2 or spends[2].startswith(f"\ufffdterms after epoch {epoch}:"), "it has an unknown spend")
        return table_of([row.partition("=")[::2] for row in spends[1].removeprefix(start).split(" ")])

    def checkpoint(self, cert: Any) -> tuple[int, int, bytes]:
        spends = self.own_vote(cert, CHECKPOINT)
        log = len(spends) == 3 and re.fullmatch("\ufffdlog v1 ([0-9]+) ([0-9]+) ([0-9a-f]{64})", spends[2])
        if not (log and spends[0] == f"\ufffdcheckpoint {log[1]}" and HIDDEN.fullmatch(spends[1])):
            raise ValueError("the spends are not those of a checkpoint")
        return int(log[1]), int(log[2]), bytes.fromhex(log[3])

    def certificate(self, cert: Any) -> str:
        vote, spends, opinion = raw(cert, "id"), self.spends(cert), get(cert, "opinion", str)
        if cert.get("lost_to") is None:
            need(opinion in ("like", "dislike"), "`opinion` is neither like nor dislike")
            self.quorum(cert, vote, spends, 7 if opinion == "like" else 4)
            return f"Vote {vote.hex()} {'won' if opinion == 'like' else 'lost'}, with the spends {json.dumps(spends)}."
        loss = get(cert, "lost_to", dict)
        winner, taken, issuer = raw(loss, "id"), self.spends(loss), get(loss, "issuer", str)
        need(opinion == "dislike", "a loser's `opinion` must be dislike")
        need(vote != winner and set(map(spend, spends)) & set(map(spend, taken)), "the two votes are not rivals")
        self.quorum(cert, winner, taken, 7)
        need(any(key(issuer) in table for table in self.tables[cert["epoch"] :]), f"the issuer {issuer} has no mana")
        self.signed("loss", issuer, loss, u64(cert["quorum"]["round"]) + vote + seal(spends))
        return (
            f"Vote {winner.hex()} won, with the spends {json.dumps(taken)}. So vote {vote.hex()} lost if it has "
            f"the spends {json.dumps(spends)}, for which only the issuer {issuer} vouches."
        )

    def verify(self, file: Any) -> str:
        """Return what the file proves, or raise ValueError."""
        if "certificate" not in file and not raw(file, "id").startswith(CHECKPOINT):
            return self.certificate(file)
        number, size, root = log = self.checkpoint(file.get("certificate", file))
        if "position" in file:
            need(get(file, "version", int) == 1, "the proof has an unknown version")
            position, spends = get(file, "position", int), self.spends(file)
            need(1 <= position <= size, f"position {position} is outside the log of {size} winners")
            top = climb(entry(file, spends), position - 1, size, hashes(file, "path"))
            need(top == root, "the vote and its path do not lead to the checkpoint's root")
            return f"Vote {file['id']} won, at position {position} of the log, with the spends {json.dumps(spends)}."
        if "certificate" in file:
            need(get(file, "version", int) == 1, "the checkpoint has an unknown version")
            claim = get(file, "number", int), get(file, "size", int), raw(file, "root")
            need(claim == log, "`number`, `size` or `root` differs from the certificate")
        return f"Checkpoint {number} is final: the log has {size} winners and the root {root.hex()}."


def parse(data: bytes, name: str) -> dict[str, Any]:
    try:
        value = json.loads(data)
    except (ValueError, RecursionError) as fault:
        raise ValueError(f"{name} is not JSON: {fault}") from None
    need(isinstance(value, dict), f"{name} is not a JSON object")
    return dict(value)


if __name__ == "__main__":
    try:
        need(len(sys.argv) == 4, "usage: verify.py genesis.json epochs.json FILE")
        genesis, epochs, file = (Path(name).read_bytes() for name in sys.argv[1:])
        print(Verifier(genesis, parse(epochs, "the epochs file")).verify(parse(file, "the file to check")))
    except (OSError, ValueError) as fault:
        sys.exit(f"error: {fault}")
