// What the views are made of.

import { el, svg } from "./dom.js";
import { clock, moment, span } from "./format.js";

export function card(title, note, ...body) {
  const heading = el("div", { class: "heading" }, el("h2", {}, title), note && el("p", {}, note));
  return el("section", { class: "card", "aria-label": title, "data-key": title }, heading, body);
}

export function pair(...cards) {
  return el("div", { class: "pair" }, cards);
}

export function empty(text) {
  return el("p", { class: "empty" }, text);
}

export function footnote(...content) {
  return el("p", { class: "footnote" }, content);
}

export function code(text) {
  return el("code", {}, text);
}

// A column is [title, what makes a cell from a row, classes]. `keyOf` tells a row from the others.
export function table(columns, rows, ifEmpty, keyOf = () => null) {
  if (!rows.length) return empty(ifEmpty);
  const titles = columns.map(([title, , kind]) => el("th", { class: kind, scope: "col" }, title));
  const cells = (row) => columns.map(([, cell, kind]) => el("td", { class: kind }, cell(row)));
  const line = (row) => el("tr", { "data-key": keyOf(row) }, cells(row));
  const body = [el("thead", {}, el("tr", {}, titles)), el("tbody", {}, rows.map(line))];
  return el("div", { class: "scroll" }, el("table", {}, body));
}

// Each fact is [label, value]. Those without a value are left out.
export function facts(list) {
  const known = list.filter(([, value]) => value !== null && value !== undefined);
  const fact = ([label, value]) => [el("dt", {}, label), el("dd", {}, el("bdi", {}, value))];
  return el("dl", {}, known.map(fact));
}

export function badge(text, tone = "") {
  return el("span", { class: `badge ${tone}` }, text);
}

// For a number that should be zero.
export function alarming(value, format) {
  return el("span", { class: value ? "alarm" : null }, format(value));
}

export function name(...parts) {
  return el("span", { class: "subject clamp" }, parts);
}

export function bar(share, tone = "") {
  const width = `${(100 * Math.min(share || 0, 1)).toFixed(1)}%`;
  const filled = svg("rect", { width, height: "100%", rx: 3 });
  return svg("svg", { class: `bar ${tone}`, "aria-hidden": "true" }, filled);
}

export function subject(text, method) {
  const cut = text.indexOf("/") + 1;
  const parts = [el("span", { class: "dim" }, text.slice(0, cut)), el("bdi", {}, text.slice(cut))];
  const call = method && el("span", { class: "dim" }, ` ${method}()`);
  return el("span", { class: "subject clamp", title: text }, parts, call);
}

export function errorText(row) {
  return [row.error_type, row.error_message].filter(Boolean).join(": ");
}

export function error(row) {
  return el("span", { class: "clamp", title: errorText(row) }, errorText(row));
}

export function ago(time, now) {
  return el("span", { class: "dim", title: moment(time) }, `${span(now - time)} ago`);
}

export function due(time, now) {
  const text = time > now ? `in ${span(time - now, Math.round)}` : `${span(now - time)} ago`;
  return el("span", { title: moment(time) }, text);
}

// The fragment that leads to a view. Parameters without a value are left out.
export function address(view, asked = {}) {
  const given = Object.entries(asked).filter(([, value]) => (value ?? "") !== "");
  return `#${view}${given.length ? "?" : ""}${new URLSearchParams(given)}`;
}

export function link(href, content, kind = "link") {
  return el("a", { href, class: kind }, content);
}

export function grainLink(text) {
  const [type] = text.split("/");
  const href = address("grain", { class: type, key: text.slice(type.length + 1) });
  return link(href, el("bdi", {}, text));
}

// `onward` has the parameters of the next page, if there is one, and `beginning` unsets them all.
export function pager(view, asked, onward, beginning, first = "First", next = "Next") {
  const to = (place, text) => {
    const href = address(view, { ...asked, ...beginning, ...place });
    return el("a", { href, class: "link", "data-key": text }, text);
  };
  const hasBegun = Object.keys(beginning).some((name) => asked[name]);
  return [hasBegun && to({}, first), onward && to(onward, next)];
}

// For a view that is not fetched again by itself.
export function asOf({ still, now }) {
  const again = el("button", { type: "button", "data-again": "" }, "Refresh");
  return still && [el("span", {}, `as of ${clock(now)}`), again];
}

export function form(...fields) {
  return el("form", { role: "search" }, fields, el("button", { type: "submit" }, "Find"));
}

export function field(label, name, asked, placeholder, kind) {
  const plain = { autocapitalize: "off", autocomplete: "off", spellcheck: "false", dir: "auto" };
  const input = el("input", { name, value: asked[name] ?? "", placeholder, ...plain });
  return el("label", { class: kind, "data-key": name }, label, input);
}

let copied = null;

export function noteCopy(text) {
  copied = text;
}

export function command(text, purpose) {
  if (!text) return null;
  const label = text === copied ? "Copied" : "Copy";
  // Browsers offer the clipboard only on loopback and over TLS.
  const button = navigator.clipboard && el("button", { type: "button", "data-copy": "" }, label);
  const why = purpose && el("span", { class: "dim" }, purpose);
  return el("div", { class: "command" }, why, code(text), button);
}

// Says what a class's `@ek.observe` keeps from the page, and how to allow it.
export function hidden(allow, what, purpose) {
  if (!allow) return null;
  const remedy = allow.line
    ? [`${purpose}, put `, code(allow.line), " on the class. That shows them to every visitor."]
    : "This node lacks its code, and so cannot tell what it allows. Look on a node that has it.";
  return el("p", { class: "hint", role: "note" }, code(allow.class), ` ${what}. `, remedy);
}
