// The views of what went wrong: tombstones, quarantine and parked mail.

import { el } from "./dom.js";
import { count, counted, moment } from "./format.js";
import { address, ago, asOf, badge, card, code, command, empty, error } from "./parts.js";
import { errorText, facts, field, footnote, form, grainLink, link } from "./parts.js";
import { pager, pair, subject, table } from "./parts.js";

const FILTERS = ["subject", "class", "error"];
const PATTERN = ["subject", "reason", "code_version", "input_digest"];
const NO_CRASHES = "No tombstones.";
const GONE = "No tombstone has this number. It may have been pruned.";

function open(sequence, content) {
  return link(`#tombstones/${sequence}`, content, "link alarm");
}

function crashTable(rows, now, ifEmpty) {
  const columns = [
    ["Turn", (row) => subject(row.subject, row.method), "half"],
    ["Error", (row) => open(row.sequence, error(row)), "half"],
    ["When", (row) => ago(row.timestamp, now), "number"],
  ];
  return table(columns, rows, ifEmpty, (row) => row.sequence);
}

export function latestCrashes({ latest = [], latest_error: trouble, now }, note) {
  return card("Latest crashes", note, crashTable(latest, now, trouble ?? NO_CRASHES));
}

function errors({ errors: rows, now }) {
  const all = (row) => {
    const asked = { class: row.class, error: row.error_type, before: row.newest_sequence + 1 };
    return link(address("tombstones", asked), row.error_type ?? "no exception", "link alarm");
  };
  const columns = [
    ["Count", (row) => count(row.matches), "number"],
    ["Class", (row) => subject(row.class), "half"],
    ["Error", all, "half"],
    ["Last", (row) => ago(row.newest_timestamp, now), "number"],
  ];
  const list = table(columns, rows, NO_CRASHES, (row) => `${row.class} ${row.error_type}`);
  return rows.length > 0 && card("Errors", "by class, whatever the key", list);
}

function patterns(data) {
  const columns = [
    ["Count", (row) => count(row.matches), "number"],
    ["", (row) => row.deadly && badge("deadly", "red"), "extra"],
    ["Turn", (row) => subject(row.subject, row.method), "half"],
    ["Error", (row) => open(row.newest_sequence, error(row)), "half"],
    ["First", (row) => ago(row.oldest_timestamp, data.now), "number extra"],
    ["Last", (row) => ago(row.newest_timestamp, data.now), "number"],
  ];
  const partial = data.pattern_count > data.patterns.length || data.ranked === data.most_ranked;
  const among = `among the newest ${counted(data.ranked, "tombstone")}`;
  const top = `The top ${data.patterns.length} of ${counted(data.pattern_count, "pattern")}`;
  const rest = [footnote(`${top} ${among}.`), command(data.command, "To rank them all:")];
  const note = "the same subject, reason, code and input";
  const list = table(columns, data.patterns, NO_CRASHES, (row) => PATTERN.map((n) => row[n]));
  return card("Patterns", note, list, partial && rest);
}

export function tombstones(data, asked) {
  const chosen = FILTERS.filter((name) => asked[name]);
  const kept = chosen.map((name) => el("input", { type: "hidden", name, value: asked[name] }));
  const words = field("Filter", "q", asked, "a key, method or error; -word leaves out", "long");
  const note = [
    chosen.length > 0 && code(chosen.map((name) => asked[name]).join(" ")),
    !data.patterns && link("#tombstones", "All tombstones"),
    asOf(data),
    pager("tombstones", asked, data.next, { before: null }, "Newest", "Older"),
  ];
  const none = data.next ? "None matches so far. Older reads on." : "No tombstones match.";
  const list = crashTable(data.latest, data.now, data.patterns ? NO_CRASHES : none);
  const crashes = card("Crashes", note, form(words, kept), list);
  return data.patterns ? [errors(data), crashes, patterns(data)] : crashes;
}

function replay({ replay: text, replay_with_effects: other, advice }) {
  if (!text) return card("Replay", null, empty(advice));
  const why = "If the turn needs what `provide` gives, which is then really used:";
  return card("Replay", advice, command(text), command(other, why));
}

function values(title, list) {
  return list.length > 0 && card(title, "as far as @ek.observe allows", facts(list));
}

export function tombstone({ tombstone: one }) {
  const back = el("a", { class: "back", href: "#tombstones" }, "← All tombstones");
  if (!one) return [back, card("Tombstone", null, empty(GONE))];
  const about = facts([
    ["Subject", one.is_grain ? grainLink(one.subject) : one.subject],
    ["Method", one.method],
    ["Time", moment(one.timestamp)],
    ["Reason", one.reason],
    ["Attempts", one.attempts],
    ["Sender", one.sender],
  ]);
  const origin = facts([
    ["Node", one.node],
    ["Message", one.message_id],
    ["Trace", one.trace_id],
    ["Code version", one.code_version],
    ["Input digest", one.input_digest],
  ]);
  const headline = el("p", { class: "headline", tabindex: 0 }, errorText(one));
  const traceback = one.traceback ? el("pre", { tabindex: 0 }, one.traceback) : empty("None.");
  return [
    back,
    card(`Tombstone ${one.sequence}`, null, headline, pair(about, origin)),
    replay(one),
    card("Traceback", null, traceback),
    values("Arguments", one.arguments),
    values("State", one.state),
  ];
}

// A mark or a parked message, with the whole of its error and the command that deals with it.
function entry(row, key, remarks, action, now) {
  const who = row.is_grain === false ? el("bdi", {}, row.subject) : grainLink(row.subject);
  const call = row.method && el("span", { class: "dim" }, ` ${row.method}()`);
  const cause = row.tombstone
    ? link(`#tombstones/${row.tombstone}`, `Tombstone ${row.tombstone}`)
    : link(address("tombstones", { subject: row.subject }), "Its tombstones");
  const when = el("span", { class: "when" }, ago(row.timestamp, now));
  return el(
    "li",
    { "data-key": key },
    el("div", { class: "line" }, el("span", { class: "subject" }, who, call), remarks, cause, when),
    el("p", { class: "value alarm" }, errorText(row)),
    command(row.command, action),
  );
}

function entries(items, ifEmpty) {
  return items.length ? el("ul", { class: "entries" }, items) : empty(ifEmpty);
}

export function quarantine({ marks, more_marks: more, command: all, now }) {
  const refused = { message: "one message", activation: "all mail", actor: "a restart" };
  const item = (row) => {
    const scope = badge(`refuses ${refused[row.scope] ?? row.scope}`, "gold");
    return entry(row, [row.subject, row.timestamp], scope, "To clear it:", now);
  };
  const none = more ? "The first marks have all lapsed." : "Nothing is quarantined.";
  const list = entries(marks.map(item), none);
  const rest = more && [footnote("There are more."), command(all, "To list them all:")];
  return card("Quarantine", "what keeps crashing", list, rest);
}

export function parked({ parked: rows, statistics, command: all, now }) {
  const item = (row) => {
    const tried = el("span", { class: "dim" }, counted(row.attempts, "attempt"));
    return entry(row, row.sequence, [badge(row.kind), tried], "To send it again:", now);
  };
  const rest = statistics.parked > rows.length && [
    footnote(`The oldest ${rows.length} of ${count(statistics.parked)}.`),
    command(all, "To list them all:"),
  ];
  const list = entries(rows.map(item), "Nothing is parked.");
  return card("Parked", "durable messages that gave up", list, rest);
}
