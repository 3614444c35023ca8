// Lists of votes, in which rivals stand together.

import { badge, el, table } from "./dom.js";

const SHOWN_SPENDS = 3;
const SHOWN_RIVALS = 6;

export const voteLink = (id, chosen) => el("button", { class: "link", "data-vote": id, title: id, "aria-pressed": id === chosen }, id.slice(0, 12));

// `bdi` keeps right-to-left text in a spend from reordering the words around it.
export function spendNames(spends) {
  const name = (spend) => el("bdi", { class: "spend", title: spend }, spend.length > 70 ? `${spend.slice(0, 70)}…` : spend);
  const names = spends.slice(0, SHOWN_SPENDS).flatMap((spend, index) => [index ? ", " : "", name(spend)]);
  return [...names, spends.length > SHOWN_SPENDS ? ` and ${spends.length - SHOWN_SPENDS} more` : ""];
}

export const hasWon = (vote) => vote.status === "final" && vote.opinion === "like";

function state(vote) {
  if (vote.lock) return `locked on ${vote.lock.opinion}`;
  if (vote.reason) return `final, ${vote.reason}`;
  return hasWon(vote) && vote.spends ? "final, won" : vote.status;
}

// Votes that share a spend, also through a third vote, are one conflict. The older rules keep no
// spends' texts, so there only `lost_to` joins them.
export function conflicts(votes) {
  let groups = [];
  for (const vote of votes) {
    const keys = [`vote ${vote.id}`, `vote ${vote.lost_to ?? vote.id}`, ...(vote.spends ?? []).map((spend) => `spend ${spend}`)];
    const [group = { keys: new Set(), votes: [] }, ...others] = groups.filter((it) => keys.some((key) => it.keys.has(key)));
    if (!group.votes.length) groups.push(group);
    for (const key of [...keys, ...others.flatMap((other) => [...other.keys])]) group.keys.add(key);
    group.votes.push(...others.flatMap((other) => other.votes), vote);
    groups = groups.filter((it) => !others.includes(it));
  }
  return groups.map((group) => group.votes.sort((one, other) => hasWon(other) - hasWon(one)));
}

function heading(votes, chosen) {
  const counts = new Map();
  for (const spend of votes.flatMap((vote) => vote.spends ?? [])) counts.set(spend, (counts.get(spend) ?? 0) + 1);
  const spends = [...counts.keys()].filter((spend) => votes.length === 1 || counts.get(spend) > 1);
  if (votes.length === 1) return spends.length ? ["Spends ", ...spendNames(spends)] : [];
  const winners = votes.filter(hasWon).slice(0, SHOWN_RIVALS).flatMap((vote, index) => [index ? ", " : "", voteLink(vote.id, chosen)]);
  const outcome = winners.length ? ["won by ", ...winners] : [votes.some((vote) => vote.status !== "final") ? "no winner yet" : "no winner"];
  return [el("strong", {}, "Conflict"), spends.length ? " over " : "", ...spendNames(spends), ": ", ...outcome];
}

export function voteTable(groups, chosen) {
  if (!groups.length) return el("p", { class: "muted" }, "None.");
  const row = (vote) => el("tr", {}, [voteLink(vote.id, chosen), badge(vote.opinion), state(vote), String(vote.rounds)].map((cell) => el("td", {}, cell)));
  const wide = (content) => (content.length ? [el("tr", {}, el("th", { colspan: 4, scope: "rowgroup" }, content))] : []);
  const body = (votes) => el("tbody", { class: votes.length > 1 ? "group conflict" : "group" },
    wide(heading(votes, chosen)),
    votes.slice(0, SHOWN_RIVALS).map(row),
    wide(votes.length > SHOWN_RIVALS ? [`and ${votes.length - SHOWN_RIVALS} more rivals`] : []),
  );
  const whole = table(["Vote", "Opinion", "Status", "Rounds"], [[]]);
  whole.tBodies[0].replaceWith(...groups.map(body));
  return whole;
}
