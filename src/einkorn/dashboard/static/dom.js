// Builds and updates the page. Invariant: a string only ever becomes a text node or the value of
// an attribute, never markup. The server's policy makes the browser refuse innerHTML as well.

const SVG = "http://www.w3.org/2000/svg";
// Control and format characters could hide or reorder the text around them. Those that emoji and
// scripts are written with stay, where they stand beside such text: joiners, marks and flags' tags.
const WRITTEN = String.raw`[\u200c-\u200f\u061c]`;
const OTHER = String.raw`[^\0-\x7f\p{Cf}]`;
const KEPT = [
  String.raw`(?<=${OTHER}${WRITTEN}?)${WRITTEN}|${WRITTEN}(?=${OTHER})`,
  String.raw`\u{1f3f4}[\u{e0020}-\u{e007e}]{2,7}\u{e007f}|[\n\t]`,
].join("|");
const UNPRINTABLE = new RegExp(String.raw`(${KEPT})|[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]`, "gu");

function printable(text) {
  const escape = (c) => `\\u${c.codePointAt(0).toString(16).padStart(4, "0")}`;
  return text.replace(UNPRINTABLE, (c, kept) => kept ?? escape(c));
}

function isShown(value) {
  return value !== null && value !== undefined && value !== false;
}

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    const isData = name === "value" || name === "data-key";
    if (isShown(value)) element.setAttribute(name, isData ? value : printable(String(value)));
  }
  for (const child of children.flat(Infinity).filter(isShown)) {
    element.append(child instanceof Node ? child : printable(String(child)));
  }
  return element;
}

export function el(tag, attributes, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS(SVG, tag), attributes, children);
}

// Changes only what differs, so that a selection, the focus and a scroll survive each refresh.
export function show(parent, ...children) {
  patchChildren(parent, el("div", {}, children));
}

// Names each node by its `data-key`, or else by its kind, and then by how many like it came before.
function byIdentity(parent) {
  const seen = new Map();
  const identify = (node) => {
    const kind = `${node.nodeName} ${node.dataset?.key ?? ""}`;
    seen.set(kind, (seen.get(kind) ?? 0) + 1);
    return [`${seen.get(kind)} ${kind}`, node];
  };
  return new Map([...parent.childNodes].map(identify));
}

// A node that is moved loses the focus, so the others move around the one that has it. A row that
// has it stays even if newer ones have pushed it off the list.
function patchChildren(old, fresh) {
  const present = byIdentity(old);
  const hasFocus = (node) => node.contains(document.activeElement);
  const wanted = [...byIdentity(fresh)].map(([identity, node]) => {
    const same = present.get(identity);
    present.delete(identity);
    if (same && !same.isEqualNode(node)) patch(same, node);
    return same ?? node;
  });
  for (const node of present.values()) {
    if (node.nodeName === "TR" && hasFocus(node)) wanted.push(node);
    else node.remove();
  }
  let next = old.firstChild;
  for (const node of wanted) {
    if (node === next || hasFocus(node)) next = node.nextSibling;
    else old.insertBefore(node, next);
  }
}

function patch(old, fresh) {
  if (old.nodeType === Node.TEXT_NODE) {
    old.data = fresh.data;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) old.setAttribute(name, value);
  patchChildren(old, fresh);
}
