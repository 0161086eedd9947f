// The views of what the node is doing: Overview and Activity.

import { chart } from "./charts.js";
import { latestCrashes } from "./crashes.js";
import { el } from "./dom.js";
import { count, duration, rate } from "./format.js";
import { ago, alarming, bar, card, name, pair, subject, table } from "./parts.js";

const LATELY = "over the last 10 seconds";
const NO_CALLS = "No calls in the last 10 seconds.";

const CHARTS = [
  {
    title: "Calls a second",
    format: rate,
    least: 10,
    series: [
      { key: "calls", label: "all", tone: "gold", filled: true },
      { key: "failed", label: "failed", tone: "red", quiet: true },
    ],
  },
  {
    title: "Latency",
    format: duration,
    least: 0.001,
    series: [
      { key: "p50", label: "median", tone: "blue", filled: true },
      { key: "p99", label: "99th percentile", tone: "violet" },
    ],
  },
  {
    title: "Commits a second",
    format: rate,
    least: 10,
    series: [{ key: "commits", label: "commits", tone: "green", filled: true }],
  },
  {
    title: "Backlog",
    format: rate,
    least: 10,
    series: [
      { key: "backlog", label: "durable tells", tone: "blue", filled: true },
      { key: "parked", label: "parked", tone: "red", quiet: true },
    ],
  },
];

function tiles(statistics) {
  const tile = (label, value) =>
    el("div", { class: "tile" }, el("small", {}, label), el("b", {}, value));
  const failures = statistics.store_failures + statistics.load_failures;
  return el(
    "div",
    { class: "tiles" },
    tile("Active grains", count(statistics.active_grains)),
    tile("Turns", count(statistics.turns)),
    tile("Commits", count(statistics.commits)),
    tile("Transactions", count(statistics.transactions)),
    tile("Transaction reruns", count(statistics.reruns)),
    tile("Reminder lag", duration(statistics.reminder_lag)),
    tile("Failed tells", alarming(statistics.failed_tells, count)),
    tile("Parked", alarming(statistics.parked, count)),
    tile("Mail with no class", alarming(statistics.unhosted, count)),
    tile("Store failures", alarming(failures, count)),
  );
}

function busiest(rows) {
  const columns = [
    ["Grain or actor", (row) => subject(row.subject), "wide"],
    ["", (row) => bar(row.calls / rows[0].calls, "gold"), "gauge"],
    ["Calls/s", (row) => rate(row.calls), "number"],
  ];
  return card("Busiest", LATELY, table(columns, rows, NO_CALLS));
}

function stalls({ stalls: rows, now }) {
  const columns = [
    ["Turn", (row) => subject(row.subject, row.method), "half"],
    ["At", (row) => el("span", { class: "subject" }, row.where), "half"],
    ["For", (row) => alarming(row.seconds, duration), "number"],
    ["When", (row) => ago(row.time, now), "number extra"],
  ];
  const note = "nothing else ran meanwhile, so move such work to a thread";
  return rows.length > 0 && card("Blocked the loop", note, table(columns, rows, "", (r) => r.time));
}

export function overview(data) {
  const charts = CHARTS.map((one) => chart(one, data.samples));
  const cards = pair(charts, busiest(data.busiest), latestCrashes(data));
  return [tiles(data.statistics), stalls(data), cards];
}

function methods(rows) {
  const columns = [
    ["Method", (row) => name(el("span", { class: "dim" }, `${row.spec}.`), row.method), "wide"],
    ["Calls/s", (row) => rate(row.calls), "number figure"],
    ["Refused/s", (row) => rate(row.refused), "number figure extra"],
    ["Failed/s", (row) => alarming(row.failed, rate), "number figure"],
    ["Median", (row) => duration(row.p50), "number figure extra"],
    ["99th", (row) => duration(row.p99), "number figure"],
  ];
  return card("Methods", LATELY, table(columns, rows, NO_CALLS));
}

function fullest(rows) {
  const fill = ({ waiting, capacity }) =>
    bar(waiting / capacity, waiting < capacity ? "blue" : "red");
  const columns = [
    ["Grain or actor", (row) => subject(row.subject), "wide"],
    ["Mostly", (row) => name(row.mostly.join(", ")), "mostly extra"],
    ["", fill, "gauge"],
    ["Waiting", (row) => `${count(row.waiting)} / ${count(row.capacity)}`, "number"],
  ];
  return card("Fullest mailboxes", null, table(columns, rows, "No mail is waiting in memory."));
}

function longest(rows) {
  const columns = [
    ["Turn", (row) => subject(row.subject, row.method), "wide"],
    ["Running for", (row) => duration(row.age), "number"],
  ];
  return card("Longest turns", "running now", table(columns, rows, "None is over 100 ms old."));
}

export function activity(data) {
  const stuck = el("div", { class: "stack" }, fullest(data.fullest), longest(data.longest));
  return [stalls(data), pair(busiest(data.busiest), stuck), methods(data.methods)];
}
