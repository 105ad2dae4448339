// Builds and updates elements. Text only ever enters the page as text nodes and attribute values, never as markup.

const SVG_TAGS = new Set(["svg", "g", "path", "rect", "line", "text", "title", "svg:a"]);

/** Builds an element: h("a.chip", {href, on: {click}}, ...children). Null or false parts are left out. */
function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag.replace("svg:", ""))
    : document.createElement(tag);
  const { on, ...attributes } = rest[0]?.constructor === Object ? rest.shift() : {};
  element.handlers = on;
  if (classes.length) element.setAttribute("class", classes.join(" "));
  for (const [name, value] of Object.entries(attributes)) {
    if (value != null && value !== false) element.setAttribute(name, value);
  }
  for (const child of rest.flat(Infinity)) {
    if (child != null && child !== false && child !== "") element.append(child);
  }
  return element;
}

// Handlers are looked up when the event comes, so an update can swap them without touching a listener.
for (const type of ["click", "submit", "input", "change"]) {
  document.addEventListener(type, (event) => event.composedPath().forEach((each) => each.handlers?.[type]?.(event)));
}

const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;

/** Changes only what differs, so that focus, selection, scrolling and half-filled forms outlive a refresh. */
function update(parent, fresh) {
  const old = Map.groupBy(parent.childNodes, identity);
  const pairs = [...fresh].map((node) => [old.get(identity(node))?.shift(), node]);
  for (const left of old.values()) left.forEach((node) => node.remove());
  pairs.forEach(([kept, node], position) => {
    if (parent.childNodes[position] !== (kept ?? node))
      parent.insertBefore(kept ?? node, parent.childNodes[position] ?? null);
    if (kept) patch(kept, node);
  });
}

function patch(kept, node) {
  if (node.nodeType === Node.TEXT_NODE) {
    if (kept.data !== node.data) kept.data = node.data;
  } else if (!node.hasAttribute("data-keep")) {
    kept.handlers = node.handlers;
    for (const name of kept.getAttributeNames()) {
      if (name !== "open" && !node.hasAttribute(name)) kept.removeAttribute(name);
    }
    for (const { name, value } of node.attributes) {
      if (kept.getAttribute(name) !== value) kept.setAttribute(name, value);
    }
    update(kept, node.childNodes);
  }
}

// Functions that format text.

const TONES = Object.fromEntries(
  Object.entries({
    good: ["success"],
    busy: ["running", "busy", "starting"],
    warn: ["paused", "suspended", "waiting", "held", "queued", "stopping", "down"],
    bad: ["failure", "timed_out", "blocked", "compensation_failed", "dead", "unreadable"],
    undone: ["compensating", "compensated"],
  }).flatMap(([tone, statuses]) => statuses.map((status) => [status, tone])),
);

const toneOf = (status) => TONES[status] ?? "quiet";
const words = (name) => name.replaceAll("_", " ");
const count = (number) => number.toLocaleString("en-US");
const compact = (number) => number.toLocaleString("en-US", { notation: "compact", maximumFractionDigits: 1 });
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
const shorten = (text, limit) => (text.length > limit ? `${text.slice(0, limit - 1)}…` : text);
const bytes = (size) => (size >= 2 ** 30 ? `${(size / 2 ** 30).toFixed(1)} GiB` : `${Math.round(size / 2 ** 20)} MiB`);

function duration(seconds) {
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 90) return `${+seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

// Parts that several pages use.

const pill = (status) => h("span.pill", { "data-tone": toneOf(status) }, words(status));
const empty = (text) => h("p.empty", text);
const card = (title, aside, ...body) => h("section.card", h("header", h("h2", title), aside), body);
const block = (title, text) => h("div", h("h3", title), h("pre", { tabindex: 0 }, shorten(text, 200_000)));
const jsonBlock = (title, value) => block(title, JSON.stringify(value, null, 2));
const notable = (number, tone) =>
  number ? h("b.toned", { "data-tone": tone }, count(number)) : h("span.quiet", { "aria-label": "0" }, "·");

/** Shows a time relative to the server's clock, which may differ from the browser's. */
function moment(when) {
  if (!when) return null;
  const date = new Date(typeof when === "number" ? when * 1000 : when);
  const ahead = Math.round(date / 1000 - state.overview.time);
  const text = ahead === 0 ? "now" : ahead > 0 ? `in ${duration(ahead)}` : `${duration(-ahead)} ago`;
  return h("time", { datetime: date.toISOString(), title: date.toLocaleString() }, text);
}

function facts(pairs) {
  const known = Object.entries(pairs).filter(([, value]) => value != null && value !== "");
  return h(
    "dl.facts",
    known.map(([name, value]) => h("div", h("dt", name), h("dd", value))),
  );
}

/** Builds a table. A heading that starts with "#" marks a column of numbers. */
function table(headings, rows, selector = "table") {
  const heading = (text) => h(text[0] === "#" ? "th.number" : "th", { scope: "col" }, text.replace("#", ""));
  return h("div.scroll", h(selector, h("thead", h("tr", headings.map(heading))), h("tbody", rows)));
}

function errorBlock(error) {
  const trace = error.details?.traceback;
  return [
    h("p.refusal.wrap", h("b", error.type), " ", error.message),
    trace ? block("Traceback", String(trace)) : null,
  ];
}

function chip(label, total, changes, current) {
  const attributes = { href: linkHere(changes), "aria-current": current && "true" };
  return h("a.chip.clip", attributes, label, total != null && h("span.quiet", ` ${count(total)}`));
}

function searchBox(label) {
  const input = (event) => go(linkHere({ search: event.target.value, after: null }), { replace: true });
  return h("input", {
    type: "search",
    placeholder: label,
    "aria-label": label,
    value: state.params.search,
    on: { input },
  });
}

function pager(page) {
  if (!page.next && !state.params.after) return null;
  return h(
    "nav.row",
    { "aria-label": "Pages" },
    state.params.after ? h("a.button", { href: linkHere({ after: null }) }, "First page") : null,
    page.next && h("a.button", { href: linkHere({ after: page.next }), rel: "next" }, "Next page"),
  );
}

function offsetPager(total, size) {
  const offset = Number(state.params.offset ?? 0);
  if (total <= size && !offset) return null;
  return h(
    "nav.row",
    { "aria-label": "Pages" },
    offset > 0 && h("a.button", { href: linkHere({ offset: Math.max(0, offset - size) }) }, "Previous"),
    offset + size < total && h("a.button", { href: linkHere({ offset: offset + size }), rel: "next" }, "Next"),
    h("span.quiet", `${count(offset + 1)} to ${count(Math.min(total, offset + size))} of ${count(total)}`),
  );
}
