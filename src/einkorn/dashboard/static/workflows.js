// The views of workflows: the runs that have not ended, and one run's steps on a timeline.

import { el, svg } from "./dom.js";
import { count, counted, duration, moment } from "./format.js";
import { address, ago, asOf, badge, card, command, due, empty, facts, footnote } from "./parts.js";
import { grainLink, hidden, link, pager, pair, subject, table } from "./parts.js";

const STATES = ["running", "waiting", "parked"];
const TONES = { running: "green", waiting: "blue", parked: "red", done: "green", failed: "red" };
const WAITS = ["sleep", "wait_until", "result", "semaphore"];
const BEGINNING = { after: null, after_class: null };
const THINNEST = 0.6; // of a bar, in hundredths of the timeline
const GONE = "Nothing is kept of this run: its outcome has expired, or it was dropped or deleted.";

function state(text) {
  return badge(text, TONES[text] ?? (text === "refused" ? "gold" : "grey"));
}

export function runTable(runs, now, ifEmpty) {
  const open = (run) => {
    const place = address("workflow", { class: run.class, grain: run.grain, id: run.id });
    return link(place, subject(run.subject, run.method));
  };
  const reason = (run) => {
    if (run.error) return el("span", { class: "clamp alarm" }, run.error);
    const until = run.until && el("span", { class: "dim" }, " · ends ", due(run.until, now));
    return el("span", { class: "clamp" }, run.waits_for.join(", "), until);
  };
  const columns = [
    ["Run", open, "half"],
    ["State", (run) => state(run.state)],
    ["For", reason, "half"],
    ["Began", (run) => ago(run.began, now), "number extra"],
  ];
  return table(columns, runs, ifEmpty, (run) => run.id);
}

function census(counts, asked) {
  const number = (name) => ([type, byState]) => {
    const tone = name === "parked" && byState[name] ? "alarm" : null;
    const text = el("span", { class: tone }, count(byState[name] ?? 0));
    return byState[name] ? link(address("workflows", { class: type, state: name }), text) : text;
  };
  const title = (name) => name[0].toUpperCase() + name.slice(1);
  const columns = [
    ["Class", ([type]) => link(address("workflows", { class: type }), subject(type)), "wide"],
    ...STATES.map((name) => [title(name), number(name), "number figure"]),
  ];
  const choice = (name) => {
    const href = address("workflows", { class: asked.class, state: name });
    return el("a", { href, "aria-current": asked.state === name && "true" }, title(name ?? "all"));
  };
  const rows = Object.entries(counts);
  const states = el("p", { class: "choices" }, [undefined, ...STATES].map(choice));
  return [rows.length > 0 && card("By class", null, table(columns, rows, "", ([t]) => t)), states];
}

export function workflows(data, asked) {
  const [counts, states] = census(data.counts, asked);
  const which = [asked.state, asked.class && `of ${asked.class}`].filter(Boolean).join(" ");
  const sofar = data.next ? ` among the ${counted(data.read, "run")} read so far` : "";
  const none = which ? `No run is ${which}${sofar}.` : "No workflow is under way.";
  const note = [
    asked.class && el("span", {}, `of ${asked.class} · `, link("#workflows", "every class")),
    asOf(data),
    pager("workflows", asked, data.next, BEGINNING),
  ];
  return [counts, card("Runs", note, states, runTable(data.runs, data.now, none))];
}

function timeline({ run, steps, now }) {
  const latest = run.ended ?? now;
  const endOf = (step) => step.ended ?? (step.status === "waiting" ? latest : step.began);
  const start = Math.min(...steps.map((step) => step.began));
  const seconds = Math.max(...steps.map(endOf)) - start;
  const share = (time) => (seconds > 0 ? (100 * (time - start)) / seconds : 0);
  const bar = (step) => {
    const width = Math.max(share(endOf(step)) - share(step.began), THINNEST);
    const x = Math.min(share(step.began), 100 - width);
    const isWait = step.status === "done" && WAITS.includes(step.kind);
    const tone = isWait ? "blue" : (TONES[step.status] ?? "grey");
    const rect = svg("rect", { x: `${x}%`, width: `${width}%`, height: "100%", rx: 2 });
    const label = `from ${duration(step.began - start)} to ${duration(endOf(step) - start)}`;
    const kind = `span ${step.error && step.status === "waiting" ? "gold" : tone}`;
    return svg("svg", { class: kind, role: "img" }, svg("title", {}, label), rect);
  };
  const item = (step) => {
    const name = el("bdi", {}, step.name ?? step.kind);
    const head = [
      el("span", { class: "subject" }, name, step.count > 0 && ` #${step.count + 1}`),
      state(step.status),
      step.attempts > 1 && el("span", { class: "dim" }, counted(step.attempts, "attempt")),
    ];
    const next = step.until && [step.error ? "next attempt " : "ends ", due(step.until, now)];
    const result = step.result !== "None" && step.result;
    const outcome = [
      step.status === "waiting" && next && el("div", { class: "dim" }, next),
      step.error && el("div", { class: "value alarm" }, step.error),
      result && el("div", { class: "value dim" }, "→ ", result),
    ];
    const took = el("span", { class: "number dim" }, duration(endOf(step) - step.began));
    const what = el("div", {}, el("div", { class: "line" }, head), outcome);
    return el("li", { "data-key": step.slot }, what, bar(step), took);
  };
  const ends = [moment(start), `+${duration(seconds)}`].map((text) => el("span", {}, text));
  const axis = el("li", { class: "axis dim" }, el("div", {}), el("div", { class: "ends" }, ends));
  const list = el("ul", { class: "entries timeline" }, axis, steps.map(item));
  const later = run.state === "running" && "A step appears once it has ended, or begun to wait.";
  const body = steps.length ? list : empty("It has stored no step.");
  return [body, later && footnote(later)];
}

export function workflow(data, asked) {
  const { run } = data;
  const back = link("#workflows", "← All workflows", "back");
  if (!run) return [back, card("Workflow", null, empty(GONE))];
  const about = facts([
    ["Grain", grainLink(run.subject)],
    ["Id", run.id],
    ["Waits for", run.waits_for?.join(", ") || null],
    ["Result", run.result],
  ]);
  const times = facts([
    ["Began", moment(run.began)],
    ["Until", run.until ? moment(run.until) : null],
    ["Ended", run.ended ? moment(run.ended) : null],
  ]);
  const name = el("bdi", {}, run.subject, run.method && ` ${run.method}()`);
  const title = el("p", { class: "title" }, name, " ", state(run.state));
  const error = run.error && el("p", { class: "headline", tabindex: 0 }, run.error);
  const action = command(run.command, run.state === "parked" ? "To resume it:" : "To cancel it:");
  return [
    back,
    card("Workflow", null, title, error, pair(about, times), action),
    card("Steps", pager("workflow", asked, data.next, { from: null }), timeline(data)),
    hidden(run.hidden, "hides its results", "To see them"),
  ];
}
