// Polls the node's API and fills the page.

import { etaChart, opinionGrid } from "./charts.js";
import { badge, byId, el, peerName, percent, show, table } from "./dom.js";

const REFRESH_MS = 1000;
const LISTED_VOTES = 8;

// Without a choice, the page follows the newest vote that has rounds to show.
let chosen = null;
let shown = null;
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

const voteLink = (id) => el("button", { class: "link", "data-vote": id, title: id, "aria-pressed": id === chosen }, id.slice(0, 12));

function showStatus(status) {
  const { beacon } = status;
  const figure = (name, value, note) => el("div", {}, el("dt", {}, name), el("dd", {}, el("strong", {}, value), el("small", {}, note)));
  const margin = beacon.margin === null ? "" : `, margin ${beacon.margin}`;
  show("identity", "node ", el("code", {}, status.id), " on network ", el("code", { title: status.network }, status.network.slice(0, 12)));
  show("figures",
    figure("Round", String(status.round), `${status.period_ms} ms each`),
    figure("Beacon threshold", beacon.live ? beacon.threshold.toFixed(3) : "silent", `${beacon.randomness?.slice(0, 8) ?? "no value"}${margin}`),
    figure("Reachable mana", percent(status.reachable_mana), `${percent(status.mana)} is this node's`),
    figure("Open votes", String(status.open_votes), status.ready ? "able to finalize" : "not able to finalize"),
  );
  showProblem(status.ready ? "" : `Not able to finalize: ${status.reasons.join("; ")}.`);
}

function showProblem(text) {
  show("problem", text);
  byId("problem").hidden = !text;
}

async function showVote(candidates, peers, rules) {
  let [id, rounds] = [null, []];
  for (id of candidates) {
    rounds = await api(`votes/${id}/rounds`);
    if (rounds.length >= 2) break;
  }
  const vote = id && (await voteOrNull(id));
  if (vote) {
    const waiting = vote.waiting ? ` Waiting: ${vote.waiting}.` : "";
    const untraced = rounds.length || !vote.rounds || vote.status === "voting" ? "" : " Its rounds are no longer on record.";
    const lock = vote.lock ? ` Locked on ${vote.lock.opinion} in round ${vote.lock.round}.` : "";
    const loss = vote.lost_to ? [" It lost to ", voteLink(vote.lost_to), "."] : [];
    show("summary", el("code", { title: id }, id.slice(0, 16)), " ", badge(vote.opinion), ` ${vote.status} after ${vote.rounds} counted rounds.${lock}${waiting}${untraced}`, loss);
  } else {
    show("summary", el("span", { class: "muted" }, "No recent vote. One needs the answers of more than 2/3 of the mana, so submit it to the other nodes too."));
  }
  shown = id;
  byId("certificate").hidden = vote?.status !== "final" || rules !== "certified";
  show("chart", rounds.length ? etaChart(rounds) : "");
  show("grid", rounds.length ? opinionGrid(rounds, peers) : "");
  byId("grid").hidden = !rounds.length;
}

async function showVotes(recentIds) {
  const recent = (await Promise.all(recentIds.slice(0, 2 * LISTED_VOTES).map(voteOrNull))).filter(Boolean);
  const lists = await Promise.all(["voting", "undecided", "final"].map((status) => api(`votes?status=${status}&limit=${LISTED_VOTES}`)));
  // Recent votes first; the lists by id fill up, for example after a restart.
  const votes = [...recent, ...lists.flatMap((list) => list.votes).filter((vote) => !recent.some(({ id }) => id === vote.id))];
  const row = (vote) => [
    voteLink(vote.id),
    badge(vote.opinion),
    vote.lock ? `locked on ${vote.lock.opinion}` : vote.status,
    String(vote.rounds),
  ];
  for (const [id, isOpen] of [["open", true], ["ended", false]]) {
    const rows = votes.filter((vote) => (vote.status === "voting") === isOpen).slice(0, LISTED_VOTES).map(row);
    show(id, table(["Vote", "Opinion", "Status", "Rounds"], rows, "None."));
  }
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
    const [peers, proofs] = await Promise.all([api("peers?limit=200"), api("proofs")]);
    showStatus(status);
    showPeers(peers);
    showProofs(proofs);
    await Promise.all([showVotes(status.recent_votes), showVote(chosen ? [chosen] : status.recent_votes.slice(0, 6), peers, status.rules)]);
  } catch (error) {
    const unauthorized = sessionStorage.getItem("token") ? "The node does not accept this token." : "";
    showProblem(error.status === 401 ? unauthorized : `The node does not answer: ${error.message}`);
  }
  clearTimeout(timer);
  timer = setTimeout(refresh, REFRESH_MS);
}

byId("submit").addEventListener("submit", async (event) => {
  event.preventDefault();
  const random = () => Array.from(crypto.getRandomValues(new Uint8Array(32)), (byte) => byte.toString(16).padStart(2, "0")).join("");
  const id = byId("vote-id").value.trim().toLowerCase().replace(/^0x/, "") || random();
  const spends = byId("spends").value.split(",").map((spend) => spend.trim()).filter(Boolean);
  try {
    await api("votes", { id, opinion: event.submitter.value, spends });
    show("submitted", "Stored on this node: ", el("code", {}, id));
    chosen = id;
    refresh();
  } catch (error) {
    show("submitted", `Not stored: ${error.message}`);
  }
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
