// The views of stored grains: a class's, by key or by condition, and one grain's own.

import { latestCrashes } from "./crashes.js";
import { el } from "./dom.js";
import { count, counted, duration, moment } from "./format.js";
import { address, ago, alarming, asOf, badge, card, code, command, due, empty } from "./parts.js";
import { facts, field, footnote, form, hidden, link, pager, table } from "./parts.js";
import { runTable } from "./workflows.js";

const BEGINNING = { after: null, after_id: null };

function searchForm(data, asked) {
  const option = (name) => el("option", { value: name, selected: name === data.class && "" }, name);
  const choice = el("select", { name: "class" }, data.classes.map(option));
  return form(
    el("label", {}, "Class", choice),
    field("Key", "key", asked, "or its start"),
    !data.hidden && [
      field("Conditions", "where", asked, "status=open total__gt=100", "long"),
      field("Order by", "order", asked, "-total"),
    ],
  );
}

function how({ scanned, index, next }) {
  if (index) return `By the index of ${index.join(", ")}.`;
  if (scanned === undefined) return null;
  const rest = next ? " Next reads on." : " That was the last of them.";
  const read = `This page read ${counted(scanned, "grain")}, in the store's order.`;
  return `No index narrows this enough. ${read}${rest}`;
}

export function grains(data, asked) {
  if (!data.classes.length) return card("Grains", null, empty("No grain has stored anything yet."));
  const open = (row) => link(address("grain", { class: data.class, key: row.key }), row.key);
  const kind = (at) => (at < 2 ? "cell" : "cell extra");
  const cell = (name, at) => [name, (row) => el("bdi", {}, row.cells[at]), kind(at)];
  const columns = [["Key", open, "cell"], ...data.columns.map(cell)];
  const isFiltered = asked.key || asked.where;
  const none = isFiltered ? `No grain matches${data.next ? " so far" : ""}.` : "It has no grains.";
  const pages = pager("grains", { ...asked, class: data.class }, data.next, BEGINNING);
  const mistake = data.mistake && el("p", { class: "mistake", role: "alert" }, data.mistake);
  return [
    card("Find grains", null, searchForm(data, asked), mistake),
    (!mistake || data.command) &&
      card(
        "Grains",
        [!mistake && asOf(data), pages],
        !mistake && table(columns, data.rows, none, (row) => row.key),
        how(data) && footnote(how(data)),
        command(data.command, "To read them all at once:"),
      ),
    hidden(data.hidden, "shows only its keys here", "To see and search its fields"),
  ];
}

function lines(texts, tone) {
  return texts.map((text) => el("div", { class: `value ${tone ?? ""}` }, el("bdi", {}, text)));
}

function fields(data) {
  const name = (row) => [code(row.name), el("div", { class: "dim type" }, row.type)];
  const value = (row) => [
    row.lines ? lines(row.lines) : el("span", { class: "dim" }, "hidden"),
    row.cut && el("div", { class: "dim" }, "These are its first entries."),
  ];
  const columns = [["Field", name, "label"], ["Value", value, "wide"]];
  const list = table(columns, data.fields, "It has no fields.", (row) => row.name);
  return card("Fields", "as last committed", list);
}

function difference({ field: name, old, new: now }) {
  const sides = el("div", {}, lines(old, "was"), lines(now, "now"));
  return el("div", { class: "change" }, code(name), sides);
}

function revision(row, now) {
  const head = [
    el("b", {}, `#${row.number}`),
    row.method && code(`${row.method}()`),
    badge(row.kind),
    row.transaction && badge("transaction", "violet"),
    row.deleted && badge("deleted", "red"),
    row.sender && el("span", { class: "dim" }, "from ", el("bdi", {}, row.sender)),
    row.context && el("span", { class: "dim" }, row.context.join(", ")),
    el("span", { class: "when dim" }, moment(row.time), " · ", ago(row.time, now)),
  ];
  const large = row.too_large && el("p", { class: "dim" }, "It is too large to show here.");
  const body = [el("div", { class: "line" }, head), row.changes.map(difference), large];
  return el("li", { "data-key": row.number }, body);
}

function history({ history: kept, now }, asked) {
  if (!kept) {
    const line = code("@ek.history(keep=timedelta(days=30))");
    return card("History", null, empty(["None is kept. ", line, " on the class begins it."]));
  }
  const onward = kept.before && { before: kept.before };
  const list = el("ul", { class: "entries" }, kept.rows.map((row) => revision(row, now)));
  const body = kept.rows.length ? list : empty("No revisions are kept here.");
  const pages = pager("grain", asked, onward, { before: null }, "Latest", "Earlier");
  return card("History", pages, body);
}

function log(one, asked) {
  const place = `log.${one.name}`;
  const onward = one.before && { [place]: one.before };
  const pages = pager("grain", asked, onward, { [place]: null }, "Latest", "Earlier");
  const columns = [
    ["Offset", ([offset]) => count(offset), "number"],
    ["Entry", ([, text]) => lines([text]), "wide"],
  ];
  const none = one.private ? "Its name begins with _, so only its grain reads it." : "No entries.";
  const note = [el("span", {}, `${count(one.end - one.start)} kept`), pages];
  return card(`Log ${one.name}`, note, table(columns, one.entries, none, ([offset]) => offset));
}

function mail({ mail: waiting, now }) {
  if (waiting.hidden) return hidden(waiting.hidden, "hides its reminders and mail", "To see them");
  const every = ({ period }) => (typeof period === "number" ? duration(period) : period);
  const columns = [
    ["Message", (row) => [code(`${row.method ?? "?"}()`), row.name && ` ${row.name}`], "half"],
    ["Kind", (row) => badge(row.kind)],
    ["Every", every, "half extra"],
    ["Failures", (row) => alarming(row.attempts, count), "number extra"],
    ["Due", (row) => (row.due ? due(row.due, now) : "now"), "number"],
  ];
  const list = table(columns, waiting.rows, "Nothing is waiting.", (row) => row.sequence);
  const rest = waiting.cut && footnote("These are the first; there may be more.");
  return card("Reminders and mail", "waiting in the store", list, rest);
}

export function grain(data, asked) {
  const back = link(address("grains", { class: data.class }), `← All of ${data.class}`, "back");
  const isStored = data.version !== null;
  const about = facts([
    ["Name", data.name],
    ["Id", data.id],
    ["Version", data.version],
  ]);
  const absent = !isStored && empty("It has no stored state: it never had any, or was deleted.");
  const title = el("p", { class: "title" }, el("bdi", {}, data.subject));
  const runs = data.workflows?.runs.length > 0 && [
    runTable(data.workflows.runs, data.now),
    data.workflows.cut && footnote("It has more than these."),
  ];
  const all = link(address("tombstones", { subject: data.subject }), "All its crashes");
  const parts = [
    isStored && data.fields && fields(data),
    hidden(data.hidden, "hides its values", "To see its fields, history and Logs"),
    runs && card("Workflows", "that have not ended", runs),
    data.mail && mail(data),
    latestCrashes(data, all),
    data.logs && [history(data, asked), data.logs.map((one) => log(one, asked))],
  ];
  return [back, card("Grain", asOf(data), title, about, absent, command(data.command)), parts];
}
