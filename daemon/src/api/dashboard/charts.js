// The two pictures of one vote.

import { el, peerName, sign, svg } from "./dom.js";

const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [480, 250, 40, 14, 10, 26];

export function etaChart(rounds) {
  const x = (index) => LEFT + ((WIDTH - LEFT - RIGHT) * index) / Math.max(rounds.length - 1, 3);
  const y = (value) => TOP + (HEIGHT - TOP - BOTTOM) * (1 - value);
  const points = (key) => rounds.flatMap((round, index) => (round[key] === null ? [] : [[x(index), y(round[key]), round]]));
  const line = (key) => svg("polyline", { class: key, points: points(key).map(([x, y]) => `${x},${y}`).join(" ") });
  const rules = [0, 0.25, 0.5, 0.75, 1].flatMap((value) => [
    svg("line", { class: "rule", x1: LEFT, x2: WIDTH - RIGHT, y1: y(value), y2: y(value) }),
    svg("text", { x: LEFT - 8, y: y(value) + 4, "text-anchor": "end" }, String(value)),
  ]);
  const step = Math.ceil(rounds.length / 14);
  const numbers = rounds.flatMap((round, index) =>
    index % step ? [] : [svg("text", { x: x(index), y: HEIGHT - 5, "text-anchor": "middle" }, number(rounds, round))],
  );
  const words = (round) => `round ${number(rounds, round)}: support ${round.eta.toFixed(2)}, threshold ${round.threshold.toFixed(2)}`;
  const dots = points("eta").map(([cx, cy, round]) =>
    svg("circle", { cx, cy, r: 3.5, class: round.counted ? "" : "skipped" }, svg("title", {}, words(round))),
  );
  const label = points("eta").map(([, , round]) => words(round)).join("; ");
  return el("figure", {},
    svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label }, rules, numbers, line("threshold"), line("eta"), dots),
    el("figcaption", {}, "Solid: support, the share of the answering mana that likes the vote. Dashed: the random threshold that it is compared with. A hollow dot is a round that did not count."),
  );
}

const number = (rounds, round) => String(round.round - rounds[0].round + 1);

export function opinionGrid(rounds, peers) {
  const heard = new Set(rounds.flatMap((round) => round.answers.map((answer) => answer.id)));
  const cell = (opinion) =>
    opinion ? el("td", { class: opinion, "aria-label": opinion }, sign(opinion)) : el("td", { class: "muted", "aria-label": "no answer" }, "·");
  const row = (name, opinionIn) => el("tr", {}, el("th", { scope: "row" }, name), rounds.map((round) => cell(opinionIn(round))));
  const peerRows = peers.filter((peer) => heard.has(peer.id)).map((peer) =>
    row([peerName(peer.id), peer.blacklisted ? " ⊘" : ""], (round) => round.answers.find((answer) => answer.id === peer.id)?.opinion),
  );
  const locks = rounds.some((round) => round.lock) ? [row("its lock", (round) => round.lock)] : [];
  return el("table", {},
    el("thead", {}, el("tr", {}, el("td"), rounds.map((round) => el("th", { scope: "col" }, number(rounds, round))))),
    el("tbody", {}, row("this node", (round) => round.opinion), locks, peerRows),
  );
}
