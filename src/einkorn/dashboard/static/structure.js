// The views of what the system is made of: the supervision tree, and nodes and shards.

import { el, svg } from "./dom.js";
import { count, counted } from "./format.js";
import { alarming, badge, card, empty, facts, footnote, subject, table } from "./parts.js";

const TONES = { running: "green", restarting: "gold", failed: "red", quarantined: "red" };
const NODE_TONES = ["gold", "blue", "green", "violet", "teal", "grey"];

function remarks(actor) {
  return [
    actor.strategy,
    actor.restart,
    actor.gave_up_on && `gave up on ${actor.gave_up_on}`,
    actor.budget != null && `budget ${actor.left} of ${actor.budget}`,
    actor.restarts > 0 && counted(actor.restarts, "restart"),
    actor.last_exit && `last exit ${actor.last_exit}`,
    actor.waiting > 0 && `${count(actor.waiting)} waiting`,
  ].filter(Boolean).join(" · ");
}

function branch({ children, count: all }) {
  const item = (actor) => {
    const state = badge(actor.lifecycle, TONES[actor.lifecycle]);
    const parts = [subject(actor.subject), state, el("span", { class: "dim" }, remarks(actor))];
    return el("li", {}, el("div", {}, parts), actor.count > 0 && branch(actor));
  };
  const hidden = all - children.length;
  const rest = hidden > 0 && el("li", {}, el("div", { class: "dim" }, `and ${count(hidden)} more`));
  return el("ul", {}, children.map(item), rest);
}

export function supervision({ tree }) {
  const root = el("div", { class: "tree" }, el("b", {}, "root"), branch(tree));
  const none = empty("No actors are running. Grains have no place in the tree.");
  return card("Supervision tree", "this node's actors", tree.count ? root : none);
}

function alone({ process, store, capabilities, offered }) {
  const about = facts([
    ["Process", process],
    ["Store", store],
    ["Capabilities", capabilities.join(", ") || "none"],
    ["Classes", offered.join(", ") || "none"],
  ]);
  return card("This node", "it hosts every grain, so there are no shards", about);
}

function sum(numbers) {
  return numbers.reduce((a, b) => a + b, 0);
}

// A node that is out of touch knows only what the others were.
function nodeState(node, ready) {
  if (node.draining) return badge("draining", "gold");
  if (ready) return badge("serving", "green");
  return node.this ? badge("not ready", "red") : badge("last seen serving", "grey");
}

function nodeTable(nodes, ready) {
  const id = (node) => [
    el("span", { class: `subject swatch unbroken ${node.tone}` }, node.id),
    node.this && [" ", badge("this node")],
  ];
  const columns = [
    ["Node", id, "roomy"],
    ["Process", (node) => node.process, "half extra"],
    ["Address", (node) => el("span", { class: "subject" }, node.address), "unbroken extra"],
    ["Capabilities", (node) => node.capabilities.join(", "), "half extra"],
    ["State", (node) => nodeState(node, ready)],
    ["Shards", (node) => count(sum(Object.values(node.shards))), "number"],
  ];
  const note = `${counted(nodes.length, "node")}, as this one last saw them`;
  return card("Nodes", note, table(columns, nodes, "No node is alive."));
}

// One class's shards: a stretch for each owner, and one for those that have none.
function shares(kind, nodes) {
  const owned = (node) => (Object.hasOwn(node.shards, kind.name) ? node.shards[kind.name] : 0);
  const parts = nodes.map((node) => [`node ${node.id}`, owned(node), node.tone]);
  let before = 0;
  const stretch = ([owner, shards, tone]) => {
    const [x, width] = [before, shards].map((n) => `${(100 * n) / kind.shards}%`);
    before += shards;
    const tip = svg("title", {}, `${owner}: ${counted(shards, "shard")}`);
    return svg("rect", { class: tone, x, width, height: "100%" }, tip);
  };
  const all = [...parts, ["unowned", kind.unowned, "red"]].filter(([, shards]) => shards);
  return svg("svg", { class: "shares", role: "img" }, all.map(stretch));
}

function shardTable(classes, nodes, offered) {
  const unowned = (kind) => alarming(kind.unowned, count);
  const columns = [
    ["Class", (kind) => el("span", { class: "subject" }, kind.name), "unbroken"],
    ["Version", (kind) => kind.version || "–", "number extra"],
    ["Owners", (kind) => shares(kind, nodes), "wide"],
    ["Shards", (kind) => count(kind.shards), "number extra"],
    ["Unowned", unowned, "number"],
  ];
  const unused = offered.filter((name) => !classes.some((kind) => kind.name === name));
  const offer = `This node offers ${unused.join(", ")}. A class gets shards at its first use.`;
  const list = table(columns, classes, unused.length ? offer : "This node offers no class.");
  const rest = classes.length > 0 && unused.length > 0 && footnote(offer);
  return card("Shards", "by class and owner", list, rest);
}

export function nodes(data) {
  if (!data.cluster) return alone(data);
  const toned = data.cluster.nodes.map((node, index) => {
    return { ...node, tone: NODE_TONES[index % NODE_TONES.length] };
  });
  const isInTouch = data.ready || toned.some((node) => node.this && node.draining);
  return [nodeTable(toned, isInTouch), shardTable(data.cluster.classes, toned, data.offered)];
}
