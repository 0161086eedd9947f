// Picks the view by the URL's fragment, and fetches its data every second while it can be seen.
// The node's status is fetched beside it, so that a slow store does not pass for a lost node.

import { followPointer } from "./charts.js";
import { parked, quarantine, tombstone, tombstones } from "./crashes.js";
import { el, show } from "./dom.js";
import { span } from "./format.js";
import { grain, grains } from "./grains.js";
import { activity, overview } from "./load.js";
import { address, badge, empty, footnote, noteCopy } from "./parts.js";
import { nodes, supervision } from "./structure.js";
import { workflow, workflows } from "./workflows.js";

const TABS = {
  ...{ overview, activity, grains, workflows, supervision },
  ...{ tombstones, quarantine, parked, nodes },
};
const DETAILS = { grain, workflow };
const REFRESH_MS = 1000;
const STALE_MS = 2000;
const PATIENCE_MS = 15000;
const MOST_PLACES = 50;
const LOST = "The node does not answer.";
const FROM_THE_SHELL = "The commands need $EINKORN_STORE set to the database's URL.";

const main = document.querySelector("main");
// Of each kind of request: its last answer, its last error, and since when one is overdue.
const node = {};
let page = {};
let redraw = () => {};
let visit = new AbortController();
// By fragment: the scroll and the focus with which it was left.
const places = new Map();

function route() {
  const [, name, query] = location.hash.match(/^#?([^?]*)\??(.*)$/s);
  const asked = Object.fromEntries(new URLSearchParams(query));
  if (/^tombstones\/\d+$/.test(name)) return { tab: "tombstones", name, asked, view: tombstone };
  if (Object.hasOwn(DETAILS, name)) return { tab: `${name}s`, name, asked, view: DETAILS[name] };
  const tab = Object.hasOwn(TABS, name) ? name : "overview";
  return { tab, name: tab, asked, view: TABS[tab] };
}

async function fetchData(path, signal) {
  // Against `location`, which has no user and password: fetch refuses a URL that has them.
  const url = new URL(`api/${path}`, location.origin + location.pathname);
  try {
    const either = AbortSignal.any([signal, AbortSignal.timeout(PATIENCE_MS)]);
    const response = await fetch(url, { signal: either });
    const isJson = response.headers.get("content-type") === "application/json";
    if (isJson) return await response.json();
    return { error: `${response.status}: ${await response.text()}` };
  } catch (error) {
    return error.name === "TimeoutError" ? null : { error: LOST };
  }
}

// An answer that is `still` was dear to work out, or will not change, so it is not asked for again.
async function poll(path, state, signal, onAnswer) {
  state.since = null;
  while (!signal.aborted && !document.hidden) {
    state.since ??= performance.now();
    const data = await fetchData(path, signal);
    if (signal.aborted) return;
    if (data === null) continue;
    Object.assign(state, { since: null, error: data.error, data: data.error ? state.data : data });
    onAnswer(data);
    showStatus();
    if (data.still) return;
    await new Promise((resume) => setTimeout(resume, REFRESH_MS));
  }
}

function silence({ since }) {
  const waited = since ? performance.now() - since : 0;
  return waited > STALE_MS && span(waited / 1000);
}

function trouble() {
  if (node.error) return node.error;
  if (silence(node)) return "The node is slow to answer: a handler may be blocking its loop.";
  return page.error ?? (silence(page) && "The store is slow to answer.");
}

function state() {
  if (node.error) return badge("no answer", "red");
  if (silence(node)) return badge(`stale for ${silence(node)}`, "gold");
  return node.data && (node.data.ready ? badge("ready", "green") : badge("not ready", "red"));
}

function showStatus() {
  const problem = trouble();
  const store = node.data && el("span", { class: "dim" }, node.data.store);
  show(document.querySelector("#status"), store, state());
  const old = page.data && " What you see is the last that it said.";
  show(document.querySelector("#problem"), problem && [problem, old]);
  main.classList.toggle("stale", Boolean(problem && page.data));
  const hasFailed = page.error || node.error;
  if (page.data || !problem || (!hasFailed && main.querySelector("form"))) return;
  const tried = hasFailed ? "could not be loaded" : "has not loaded yet";
  show(main, empty(`This view ${tried}. ${problem}`));
}

function draw(view, data, asked) {
  const parts = el("div", {}, view(data, asked));
  const hasCommand = data.needs_variable && parts.querySelector(".command");
  show(main, [...parts.childNodes], hasCommand && footnote(FROM_THE_SHELL));
}

// Puts the scroll and the focus back as they were, or else at the start of a new view.
function arrive(isNewView, hadFocus) {
  for (const form of main.querySelectorAll("form")) form.reset();
  const { top = 0, href } = places.get(location.hash) ?? {};
  if (isNewView) scrollTo(0, top);
  if (!hadFocus || (document.activeElement !== document.body && !isNewView)) return;
  const link = href && [...main.querySelectorAll("a")].find((one) => one.href === href);
  (link || main).focus({ preventScroll: true });
}

function follow({ isResumed = false } = {}) {
  visit.abort();
  visit = new AbortController();
  const { tab, name, asked, view } = route();
  const isNewView = main.dataset.view !== name;
  const hadFocus = main.contains(document.activeElement);
  let hasArrived = isResumed && page.data;
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash === `#${tab}` ? "page" : null;
  }
  if (isNewView) {
    redraw = () => {};
    main.replaceChildren(empty("Loading…"));
    main.dataset.view = name;
  }
  if (!isResumed) page = {};
  // A row that has the focus would stay, among the rows of another page.
  if (!isResumed && document.activeElement.closest("tr")) main.focus({ preventScroll: true });
  main.ariaBusy = !hasArrived;
  poll("status", node, visit.signal, () => {});
  if (hasArrived && page.data.still) return;
  poll(address(name, asked).slice(1), page, visit.signal, (data) => {
    main.ariaBusy = false;
    if (data.error) return;
    redraw = () => draw(view, data, asked);
    redraw();
    if (!hasArrived) arrive(isNewView, hadFocus);
    hasArrived = true;
  });
}

main.addEventListener("click", async ({ target }) => {
  if (target.matches("[data-again]")) follow();
  if (!target.matches("[data-copy]")) return;
  const text = target.previousElementSibling.textContent;
  await navigator.clipboard.writeText(text);
  noteCopy(text);
  redraw();
});
main.addEventListener("submit", (event) => {
  event.preventDefault();
  const before = location.hash;
  location.hash = address(main.dataset.view, Object.fromEntries(new FormData(event.target)));
  if (location.hash === before) follow();
});
// Another class has other fields, so the rest of the form does not go with it.
main.addEventListener("change", ({ target }) => {
  if (!target.matches("select")) return;
  location.hash = address(main.dataset.view, { [target.name]: target.value });
});
addEventListener("hashchange", ({ oldURL }) => {
  const { hash } = new URL(oldURL);
  places.delete(hash);
  const href = main.contains(document.activeElement) && document.activeElement.href;
  places.set(hash, { top: scrollY, href });
  if (places.size > MOST_PLACES) places.delete(places.keys().next().value);
  follow();
});
history.scrollRestoration = "manual";
document.addEventListener("visibilitychange", () => follow({ isResumed: true }));
followPointer(() => redraw());
setInterval(showStatus, REFRESH_MS / 2);
follow();
