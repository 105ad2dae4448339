// The supervision tree.

const TREE_PAGE = 100;
const HIGHLIGHT_SECONDS = 4;
const folds = new Map(); // Whether the user has opened or closed each node, by path.
let lastRestarts = new Map(); // Each node's restart count when last drawn, and when it last rose, by path.

function treeTable(top, { openLevels }) {
  const seen = new Map();

  function isFreshlyRestarted(node) {
    const before = lastRestarts.get(node.path);
    const rose = before && node.restarts > before.restarts ? state.overview.time : (before?.rose ?? 0);
    seen.set(node.path, { restarts: node.restarts, rose });
    return state.overview.time - rose < HIGHLIGHT_SECONDS;
  }

  function rows(node, level) {
    const open = folds.get(node.path) ?? level < openLevels;
    const left = node.child_count - node.children.length;
    const own = treeRow(node, level, open, isFreshlyRestarted(node));
    if (!open) return own;
    const more = h("a.small", { href: link("tree", { path: node.path }) }, `${count(left)} more`);
    const isPaged = level === 0 && state.page === "tree";
    const rest = h("tr", { "data-key": `more ${node.path}` }, h("td", { colspan: 7 }, branch(level + 1, null, more)));
    return [own, node.children.map((child) => rows(child, level + 1)), left > 0 && !isPaged && rest];
  }

  const drawn = rows(top, 0);
  lastRestarts = seen;
  return table(["Name", "Status", "#Mailbox", "#Restarts", "#PID", "#CPU", "#Memory"], drawn, "table.tree");
}

function branch(level, fold, ...content) {
  return h(
    "div.branch",
    Array.from({ length: level }, () => h("span.guide")),
    fold || h("span.fold"),
    content,
  );
}

function treeRow(node, level, open, restarted) {
  const click = () => {
    folds.set(node.path, !open);
    draw();
  };
  const fold =
    node.child_count > 0 &&
    h(
      "button.fold",
      { "aria-expanded": String(open), "aria-label": `Children of ${node.name}`, on: { click } },
      h("svg", { width: 10, height: 10 }, h("path", { d: "m3 1 4 4-4 4" })),
    );
  const href = pageOfNode(node);
  const name = h(href ? "a.clip" : "span.clip", { href, title: node.path }, node.name);
  const tone = ["running", "waiting"].includes(node.status) && node.kind !== "task" ? "good" : toneOf(node.status);
  return h(
    restarted ? "tr.restarted" : "tr",
    { "data-key": node.path, "data-kind": node.kind },
    h("td.wide", branch(level, fold, name, h("span.kind", node.kind))),
    h("td", h("span.dot", { "data-tone": tone }, words(node.status))),
    h("td.number.mailbox", notable(node.mailbox, "busy")),
    h("td.number.restarts", notable(node.restarts, "warn")),
    h("td.number.quiet", node.pid),
    h("td.number", node.cpu != null && `${node.cpu.toFixed(0)}%`),
    h("td.number", node.memory != null && bytes(node.memory)),
  );
}

function pageOfNode(node) {
  if (node.kind !== "agent") return node.child_count > 0 && link("tree", { path: node.path });
  const [agent, ...rest] = node.name.split("/");
  // A child agent's id is made of the names of the agents above it.
  const id = node.path.slice(0, -node.name.length).replace(/^(node [^/]*\/)?agents\//, "") + rest.join("/");
  return agent === "tutela.run" ? link("run", { id }) : link("agents", { of: agent, id });
}

const treePage = {
  load: ({ path, offset, order }) => get("tree", { path, offset, order, limit: TREE_PAGE }),

  render(top, { path, order }) {
    const orders = { "": "Start order", mailbox: "Fullest mailbox", restarts: "Most restarts" };
    const title = path ? [h("a", { href: link("tree") }, "Tree"), ` / ${path}`] : "Supervision tree";
    const chips = Object.entries(orders).map(([key, label]) =>
      chip(label, null, { order: key, offset: null }, key === (order ?? "")),
    );
    return [
      h("div.row.spread", h("h1", title), h("div.row", chips)),
      h("section.card", treeTable(top, { openLevels: Infinity })),
      offsetPager(top.child_count, TREE_PAGE),
    ];
  },
};
