#!/usr/bin/env python3
"""A small replicated ledger. Run one beside each node: ledger.py TRANSACTIONS STATE_FILE NODE_URL...

TRANSACTIONS, which traffic.py writes, stands in for the ledger's own gossip. A coin whose owner is a peer id is that
node's stake. It prints a hash of all coins at each checkpoint, and ends once no transaction is left. If a node fails,
it goes on at the next. docs/ledger.md explains each duty.
"""

import hashlib
import http.client
import json
import os
import random
import sys
import time
import urllib.error
import urllib.request
from collections import Counter
from pathlib import Path
from typing import Any

HEADERS = {"Content-Type": "application/json", "Authorization": f"Bearer {os.environ.get('FPCD_TOKEN', '')}"}
KNOWN = {hashlib.sha256(line).hexdigest(): json.loads(line) for line in Path(sys.argv[1]).read_bytes().splitlines()}
COINS = {f"{tx}:{number}": coin for tx, body in KNOWN.items() for number, coin in enumerate(body["outputs"])}
GENESIS, STATE, NODES = next(iter(KNOWN)), Path(sys.argv[2]), sys.argv[3:]


def call(path: str, body: object = None, method: str | None = None) -> Any:
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(f"{NODES[0]}/v1/{path}", data, HEADERS, method=method)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30) as answer:
        return json.load(answer)


def is_valid(tx: str) -> bool:
    """It looks at the transaction alone. Whether its coins are still free is for fpcd to say."""
    inputs, outputs = KNOWN[tx]["inputs"], KNOWN[tx]["outputs"]
    balances = sum(COINS[coin][1] for coin in inputs) == sum(amount for _, amount in outputs)
    return balances and len(set(inputs)) == len(inputs)


def submit(txs: list[str]) -> None:
    def vote(tx: str) -> dict[str, Any]:
        spends = KNOWN[tx]["inputs"]
        opinion = {"opinion": "like"} if is_valid(tx) else {"opinion": "dislike", "invalid": True}
        return {"id": tx, "spends": spends, "parents": list({coin[:64] for coin in spends} - {GENESIS}), **opinion}

    if txs:
        call("votes", [vote(tx) for tx in txs])


def pending(unspent: set[str]) -> list[str]:
    """The transactions that can still win."""
    found = []
    for tx, body in KNOWN.items():
        if is_valid(tx) and unspent.issuperset(body["inputs"]):
            found.append(tx)
            unspent.update(f"{tx}:{number}" for number in range(len(body["outputs"])))
    return found


def stake(unspent: set[str]) -> dict[str, int]:
    table: Counter[str] = Counter()
    for owner, amount in (COINS[coin] for coin in unspent if COINS[coin][0].startswith("12D3Koo")):
        table[owner] += amount
    return dict(table)


def apply(entry: dict[str, Any], unspent: set[str], tables: list[dict[str, int]]) -> None:
    for coin in entry["spends"]:
        unspent.remove(coin)
    unspent.update(f"{entry['id']}:{number}" for number in range(len(KNOWN[entry["id"]]["outputs"])))
    if entry["ends_checkpoint"]:
        digest = hashlib.sha256("".join(sorted(unspent)).encode()).hexdigest()
        total = sum(COINS[coin][1] for coin in unspent)
        print(f"checkpoint {entry['checkpoint']}: {total} in coins, state {digest}", flush=True)
        tables += [table for table in [stake(unspent)] if table != tables[-1]]


def put_next_table(tables: list[dict[str, int]], epoch: int) -> bool:
    """Returns whether the last one is in force."""
    in_force, given = ({row["node"]: row["mana"] for row in call(f"mana?in_force={it}")} for it in ("true", "false"))
    last = max((index for index, table in enumerate(tables) if table == in_force), default=len(tables) - 2)
    if last + 1 < len(tables) and given != tables[last + 1]:
        call(f"mana?epoch={epoch}", [{"node": node, "mana": mana} for node, mana in tables[last + 1].items()], "PUT")
    return last + 1 == len(tables)


def follow() -> None:
    """Runs on one node, until all is done or the node fails."""
    first = {coin for coin in COINS if coin.startswith(GENESIS)}
    position, coins, tables = json.loads(STATE.read_text()) if STATE.exists() else (0, first, [stake(first)])
    unspent, cursor = set(coins), call("status")["last_event"]
    # Each ledger hears of the transactions in its own order. A new node has none of them.
    order = {tx: index + random.randrange(100) for index, tx in enumerate(KNOWN)}
    unsent = sorted(pending(set(unspent)), key=order.__getitem__)
    while True:
        submit(unsent[:100])
        del unsent[:100]
        feed = call(f"feed?after={cursor}&limit=10000")
        submit([event["id"] for event in feed["events"] if event["type"] == "unknown_vote" and event["id"] in KNOWN])
        if any(event["type"] == "restored" for event in feed["events"]):
            unsent = pending(set(unspent))
        cursor, epoch, log = feed["next"], call("status")["epoch"], call(f"log?after={position}&wait=1")
        for entry in log["entries"]:
            apply(entry, unspent, tables)
        position = log["next"]
        with STATE.with_suffix(".draft").open("w") as draft:  # The position is saved with what it has led to.
            json.dump([position, list(unspent), tables], draft)
            draft.flush()
            os.fsync(draft.fileno())
        STATE.with_suffix(".draft").replace(STATE)
        if position == log["size"] and put_next_table(tables, epoch) and not pending(set(unspent)):
            return


while True:
    try:
        follow()
        break
    except (OSError, http.client.HTTPException) as error:
        if isinstance(error, urllib.error.HTTPError):
            is_stale_table = error.code == 409 and "/mana" in error.url
            if error.code not in (408, 429, 502, 503, 504) and not is_stale_table:
                sys.exit(error.read().decode())
        else:
            NODES.append(NODES.pop(0))
        print(f"{error}; going on at {NODES[0]}", file=sys.stderr)
        time.sleep(0.5)
