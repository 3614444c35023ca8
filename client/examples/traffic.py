#!/usr/bin/env python3
"""Writes transactions for the example ledgers: traffic.py MANA_FILE PAYMENTS [PEER_ID...] > FILE.

The first line makes all coins, the founders' stakes among them. The payments have the shape of a Bitcoin block: one
in eight spends an earlier one, up to 17 deep, and one in eighteen has a rival. A few more give stake to the peer ids.
"""

import hashlib
import json
import random
import sys
from pathlib import Path

Coin = tuple[str, int]
PAYMENTS, PEERS = int(sys.argv[2]), sys.argv[3:]
random.seed(1)


def write(inputs: list[Coin], outputs: list[tuple[str, int]]) -> list[Coin]:
    line = json.dumps({"inputs": [coin for coin, _ in inputs], "outputs": outputs})
    print(line)
    tx = hashlib.sha256(line.encode()).hexdigest()
    return [(f"{tx}:{number}", amount) for number, (_, amount) in enumerate(outputs)]


def pay(inputs: list[Coin]) -> list[Coin]:
    total, count = sum(amount for _, amount in inputs), random.randint(2, 3)
    amounts = [total // count] * (count - 1) + [total - total // count * (count - 1)]
    return write(inputs, [(f"wallet-{random.getrandbits(32)}", amount) for amount in amounts])


rows = (line.split(",") for line in Path(sys.argv[1]).read_text().splitlines()[1:])
old = write([], [(node, int(mana)) for node, mana in rows] + [("founder", 10**8)] * (6 * PAYMENTS + 60))
new: list[Coin] = []
stakers = {(number + 1) * PAYMENTS // (len(PEERS) + 1): peer for number, peer in enumerate(PEERS)}
for number in range(PAYMENTS):
    inputs = [old.pop() for _ in range(random.randint(1, 3))]
    if new and (number <= 17 or random.random() < 1 / 8.5):
        inputs.append(new.pop(-1 if number <= 17 else random.randrange(len(new))))
    new += pay(inputs)
    if number > 17 and random.random() < 1 / 18:
        # The rival has a child too, with a good coin of its own.
        pay([pay([random.choice(inputs), old.pop()])[0], old.pop()])
    if number in stakers:
        write([old.pop()], [(stakers[number], 10**8)])
