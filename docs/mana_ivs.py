"""The paper's manaIVS: in each round, answer with the opinion that the lesser part of the honest mana has."""

import json
import sys

Heard = dict[int, tuple[int, dict[str, str]]]


def minority(heard: Heard, vote: str) -> str:
    likes = dislikes = 0
    for mana, stances in heard.values():
        stance = stances.get(vote, "unknown")
        likes += mana * stance.startswith("like")
        dislikes += mana * stance.startswith(("dislike", "defer"))
    # A mark costs a liar nothing, and makes the most of the lie.
    return "like-marked" if likes < dislikes else "dislike-marked"


latest: Heard = {}
frozen: Heard = {}
frozen_round = None
for text in sys.stdin:
    line = json.loads(text)
    if line["event"] == "hear" and line["via"] == "round":
        latest[line["from"]] = (int(line["mana"]), line["votes"])
    elif line["event"] == "say" and line["via"] in ("answer", "gossip"):
        # Two opinions in one round would get it blacklisted.
        if frozen_round is None or frozen_round < line["round"]:
            frozen_round, frozen = line["round"], dict(latest)
        print(json.dumps({"votes": {vote: minority(frozen, vote) for vote in line["votes"]}}), flush=True)
    elif line["event"] == "say":
        print("{}", flush=True)
