// Polls the node's API and fills the page.

import { etaChart, opinionGrid } from "./charts.js";
import { badge, byId, el, peerName, percent, show, table } from "./dom.js";
import { conflicts, hasWon, spendNames, voteLink, voteTable } from "./votes.js";

const REFRESH_MS = 1000;
const LISTED_VOTES = 8;
const LISTED_RIVALS = 16;

// Without a choice, the page follows the newest vote that has rounds to show.
let chosen = null;
let shown = null;
let followedTo = 0;
let timer;

async function api(path, body) {
  const token = sessionStorage.getItem("token");
  const headers = { ...(token && { Authorization: `Bearer ${token}` }), ...(body && { "Content-Type": "application/json" }) };
  const response = await fetch(`v1/${path}`, { headers, signal: AbortSignal.timeout(10_000), ...(body && { method: "POST", body: JSON.stringify(body) }) });
  byId("login").hidden = response.status !== 401;
  const answer = await response.json();
  if (!response.ok) throw Object.assign(new Error(answer.error), { status: response.status });
  return answer;
}

// A vote may have expired since it was listed.
const voteOrNull = (id) => api(`votes/${id}`).catch((error) => (error.status === 404 ? null : Promise.reject(error)));

const randomId = () => Array.from(crypto.getRandomValues(new Uint8Array(32)), (byte) => byte.toString(16).padStart(2, "0")).join("");

function showStatus(status) {
  const { beacon } = status;
  const figure = (name, value, note) => el("div", {}, el("dt", {}, name), el("dd", {}, el("strong", {}, value), el("small", {}, note)));
  const margin = beacon.margin === null ? "" : `, margin ${beacon.margin}`;
  show("identity", "node ", el("code", {}, status.id), " on network ", el("code", { title: status.network }, status.network.slice(0, 12)));
  show("figures",
    figure("Round", String(status.round), `${status.period_ms} ms each`),
    figure("Threshold", beacon.live ? beacon.threshold.toFixed(3) : "silent", `${beacon.randomness?.slice(0, 8) ?? "no value"}${margin}`),
    figure("Reachable mana", percent(status.reachable_mana), `${percent(status.mana)} is this node's`),
    figure("Open votes", String(status.open_votes), status.ready ? "able to finalize" : "not able to finalize"),
  );
  showProblem(status.ready ? "" : `Not able to finalize: ${status.reasons.join("; ")}.`);
}

function showProblem(text) {
  show("problem", text);
  byId("problem").hidden = !text;
}

function summary(vote, rounds) {
  const names = (label, ids) => (ids ? [` ${label}:`, ...ids.flatMap((id) => [" ", peerName(id)]), "."] : []);
  const isAtOnce = vote.status === "final" && !vote.rounds;
  const why = {
    lost: [isAtOnce ? " It was rejected at once: it lost to " : " It lost to ", vote.lost_to && voteLink(vote.lost_to, chosen), "."],
    invalid: [" This node's ledger called it invalid."],
    rejected: vote.lost_parent ? [" It lost with its parent ", voteLink(vote.lost_parent, chosen), "."] : [" The network rejected it."],
  };
  return [
    el("code", { title: vote.id }, vote.id.slice(0, 16)), " ", badge(vote.opinion),
    isAtOnce ? " final." : ` ${vote.status} after ${vote.rounds} counted round${vote.rounds === 1 ? "" : "s"}.`,
    ...(vote.spends ? [hasWon(vote) ? " It has won " : " It spends ", ...spendNames(vote.spends), "."] : []),
    ...(why[vote.reason] ?? []),
    ...(vote.parents ? [" Its parents:", ...vote.parents.slice(0, LISTED_VOTES).flatMap((id) => [" ", voteLink(id, chosen)]), "."] : []),
    vote.position ? ` It has position ${vote.position} in the log.` : "",
    vote.lock ? ` Locked on ${vote.lock.opinion} in round ${vote.lock.round}.` : "",
    vote.waiting ? ` Waiting: ${vote.waiting}.` : "",
    ...names("Lacking it", vote.lacking),
    ...names("Silent", vote.silent),
    // A vote can end within the round in which it came, and then never had any.
    rounds.length || vote.rounds < 2 || vote.status === "voting" ? "" : " Its rounds are no longer on record.",
  ];
}

// It follows the newest round, unless the reader has scrolled back.
function showGrid(rounds, peers, isOtherVote) {
  const grid = byId("grid");
  const follows = isOtherVote || grid.scrollLeft + grid.clientWidth >= grid.scrollWidth - 4 || grid.scrollLeft === followedTo;
  byId("opinions").hidden = !rounds.length;
  show("grid", rounds.length ? opinionGrid(rounds, peers) : "");
  if (!follows) return;
  grid.scrollLeft = grid.scrollWidth;
  followedTo = grid.scrollLeft;
}

async function showVote(candidates, peers, rules) {
  let [id, rounds] = [candidates[0] ?? null, []];
  for (const candidate of candidates) {
    const points = await api(`votes/${candidate}/rounds`);
    if (points.length > rounds.length) [id, rounds] = [candidate, points];
    if (rounds.length >= 2) break;
  }
  const vote = id && (await voteOrNull(id));
  const none = "No recent vote. One needs the answers of more than 2/3 of the mana, so submit it to the other nodes too.";
  show("summary", vote ? summary(vote, rounds) : el("span", { class: "muted" }, none));
  byId("certificate").hidden = vote?.status !== "final" || rules !== "certified" || Boolean(vote.lost_parent);
  show("chart", rounds.length ? etaChart(rounds) : "");
  showGrid(rounds, peers, shown !== id);
  shown = id;
}

// A list may hold only some members of a conflict.
async function withRivals(votes) {
  const spends = new Set(votes.flatMap((vote) => vote.spends?.slice(0, 2) ?? []));
  const pages = await Promise.all([...spends].map((spend) => api(`votes?limit=${LISTED_RIVALS}&spends=${encodeURIComponent(spend)}`)));
  const all = new Map([...votes, ...pages.flatMap((page) => page.votes)].map((vote) => [vote.id, vote]));
  const winners = new Set([...all.values()].map((vote) => vote.lost_to).filter((id) => id && !all.has(id)));
  return [...all.values(), ...(await Promise.all([...winners].map(voteOrNull))).filter(Boolean)];
}

async function showVotes({ recent_votes: traced, last_event: last }) {
  // The events also name the votes that ended too soon to have rounds.
  const page = api(`feed?after=${Math.max(last - 2 * LISTED_VOTES, 0)}&limit=${2 * LISTED_VOTES}`);
  const { events } = await page.catch((error) => (error.status === 409 ? { events: [] } : Promise.reject(error)));
  const decided = events.filter((event) => event.type === "decision").map((event) => event.id).reverse();
  const ids = [...new Set([chosen, ...decided, ...traced.slice(0, LISTED_VOTES)].filter(Boolean))];
  const recent = (await Promise.all(ids.map(voteOrNull))).filter(Boolean);
  const lists = await Promise.all(["voting", "undecided", "final"].map((status) => api(`votes?status=${status}&limit=${LISTED_VOTES}`)));
  // Recent votes first; the lists by id fill up, for example after a restart.
  const votes = new Map([...recent, ...lists.flatMap((list) => list.votes)].map((vote) => [vote.id, vote]));
  const listed = (groups, isOpen) => groups.filter((group) => group.some((vote) => vote.status === "voting") === isOpen).slice(0, LISTED_VOTES);
  const first = conflicts([...votes.values()]);
  const groups = conflicts(await withRivals([...listed(first, true), ...listed(first, false)].flat()));
  show("open", voteTable(listed(groups, true), chosen));
  show("ended", voteTable(listed(groups, false), chosen));
}

async function showLog({ position }) {
  byId("order").hidden = position === null;
  if (position === null) return;
  const { entries } = await api(`log?after=${Math.max(position - LISTED_VOTES, 0)}&limit=${LISTED_VOTES}&despite_contradictions=true`);
  const row = (entry) => [String(entry.position), voteLink(entry.id, chosen), String(entry.checkpoint)];
  show("log", table(["Position", "Winner", "Checkpoint"], entries.reverse().map(row), "No winner has a position yet."));
}

function showPeers(peers) {
  const most = Math.max(...peers.map((peer) => peer.mana), 1e-9);
  const row = (peer) => [
    peerName(peer.id),
    [el("meter", { value: peer.mana / most, "aria-hidden": true }), percent(peer.mana)],
    peer.blacklisted ? "⊘ blacklisted" : peer.reachable ? "● reachable" : "○ unreachable",
    peer.quiet ? "gone quiet" : peer.gossiper ? "gossips" : "",
  ];
  show("peers", table(["Peer", "Mana", "State", "Top holder"], peers.map(row), "This node is alone."));
}

function showProofs(proofs) {
  const statement = (proof, opinion) => [
    badge(opinion),
    `${proof[opinion].index + 1} of ${proof[opinion].len}`,
    el("code", { title: proof[opinion].signature }, `${proof[opinion].signature.slice(0, 14)}…`),
  ];
  const entry = (proof) => el("div", { class: "scroll" },
    el("p", {}, peerName(proof.id), ` signed both of these in round ${proof.round}, on vote `, el("code", { title: proof.vote }, proof.vote.slice(0, 12)), ":"),
    table(["Statement", "Entry", "Signature"], ["like", "dislike"].map((opinion) => statement(proof, opinion))),
  );
  show("blacklist", proofs.length ? proofs.map(entry) : el("p", { class: "muted" }, "No node has been proven berserk."));
}

async function refresh() {
  clearTimeout(timer);
  try {
    const status = await api("status");
    const [peers, proofs, testnet] = await Promise.all([api("peers?limit=200"), api("proofs"), api("testnet")]);
    byId("testnet").hidden = !testnet.honest_nodes;
    showStatus(status);
    showPeers(peers);
    showProofs(proofs);
    await Promise.all([showVotes(status), showLog(status), showVote(chosen ? [chosen] : status.recent_votes.slice(0, 6), peers, status.rules)]);
  } catch (error) {
    const unauthorized = sessionStorage.getItem("token") ? "The node does not accept this token." : "";
    showProblem(error.status === 401 ? unauthorized : `The node does not answer: ${error.message}`);
  }
  clearTimeout(timer);
  timer = setTimeout(refresh, REFRESH_MS);
}

const typedSpends = () => byId("spends").value.split(",").map((spend) => spend.trim()).filter(Boolean);

async function submit(votes, path) {
  try {
    const { reached, failures = [], notices = [] } = await api(path, votes);
    const notes = [...notices, ...failures.slice(0, 3)].map((note) => ` Note: ${note}.`);
    const where = reached === undefined ? "this node" : `${reached} node${reached === 1 ? "" : "s"}`;
    show("submitted", `Stored on ${where}: `, el("code", {}, votes[0].id), notes);
    chosen = votes[0].id;
    refresh();
  } catch (error) {
    show("submitted", `Not stored: ${error.message}`);
  }
}

byId("submit").addEventListener("submit", (event) => {
  event.preventDefault();
  const id = byId("vote-id").value.trim().toLowerCase().replace(/^0x/, "") || randomId();
  const isForAll = !byId("testnet").hidden && byId("to-all").checked;
  submit([{ id, opinion: event.submitter.value, spends: typedSpends() }], isForAll ? "testnet/votes" : "votes");
});

byId("double-spend").addEventListener("click", () => {
  const spends = typedSpends().length ? typedSpends() : [`coin-${randomId().slice(0, 8)}`];
  submit([randomId(), randomId()].map((id) => ({ id, opinion: "like", spends })), "testnet/votes?split=true");
});

// A plain link could not carry the token.
byId("certificate").addEventListener("click", async () => {
  try {
    const certificate = await api(`votes/${shown}/certificate`);
    const href = URL.createObjectURL(new Blob([JSON.stringify(certificate, null, 2)], { type: "application/json" }));
    el("a", { href, download: `certificate-${certificate.id.slice(0, 12)}.json` }).click();
    URL.revokeObjectURL(href);
  } catch (error) {
    showProblem(`No certificate: ${error.message}.`);
  }
});

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  refresh();
});

document.addEventListener("click", ({ target }) => {
  if (!target.dataset.vote) return;
  chosen = chosen === target.dataset.vote ? null : target.dataset.vote;
  refresh();
});

// A fragment is never sent to a server. It is also taken out of the address bar and the history.
function start() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token) {
    sessionStorage.setItem("token", token);
    history.replaceState(null, "", location.pathname);
  }
  refresh();
}

addEventListener("hashchange", start);
start();
