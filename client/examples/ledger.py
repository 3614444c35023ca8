#!/usr/bin/env python3
"""A toy ledger. Run one beside each node: ledger.py NODE_URL STATE_FILE. It prints who got each coin."""

import hashlib
import http.client
import json
import os
import random
import sqlite3
import sys
import time
import urllib.error
import urllib.request
from typing import Any

API, STATE = sys.argv[1:]
HEADERS = {"Content-Type": "application/json", "Authorization": f"Bearer {os.environ.get('FPCD_TOKEN', '')}"}
# Stands in for the ledger's own gossip: every coin is spent twice.
PAYMENTS = [(f"coin-{number}", payee) for number in range(10) for payee in ("shop", "cafe")]
KNOWN = {hashlib.sha256(repr(payment).encode()).hexdigest(): payment for payment in PAYMENTS}


def call(path: str, body: object = None) -> Any:
    request = urllib.request.Request(API + path, json.dumps(body).encode() if body else None, HEADERS)
    while True:
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30) as answer:
                return json.load(answer)
        except (OSError, http.client.HTTPException) as error:
            if isinstance(error, urllib.error.HTTPError) and error.code not in (408, 429, 502, 503, 504):
                sys.exit(error.read().decode())
            print(f"{error}; trying again", file=sys.stderr)
            time.sleep(1)


def submit(vote: str) -> None:
    call("/v1/votes", {"id": vote, "opinion": "like", "spends": [KNOWN[vote][0]]})


db = sqlite3.connect(STATE)
db.executescript("create table if not exists owners (coin primary key, owner); create table if not exists cursor (seq)")
for vote in random.sample(list(KNOWN), len(KNOWN)):  # Submit what you have validated.
    submit(vote)
while len(owners := dict(db.execute("select * from owners order by coin"))) < len(PAYMENTS) // 2:
    page = call(f"/v1/feed?wait=4&after={db.execute('select coalesce(max(seq), 0) from cursor').fetchone()[0]}")
    with db:  # The cursor is saved together with what it has led to.
        for event in (event for event in page["events"] if event["id"] in KNOWN):
            if event["type"] == "decision" and event["opinion"] == "like":  # Apply decisions; twice is as once.
                db.execute("replace into owners values (?, ?)", KNOWN[event["id"]])
            elif event["type"] == "unknown_vote":  # Fetch what you are asked for.
                submit(event["id"])
        db.execute("replace into cursor (rowid, seq) values (1, ?)", [page["next"]])
print(json.dumps(owners))
