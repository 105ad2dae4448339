// The overview, the layout around every page, and the loop that refreshes them.

const KEPT_SAMPLES = 300;
const THEME_KEY = "tutela theme";

function tiles({ agents, runs, approvals, workers, queued, cpu, memory }) {
  const tile = (title, value, note, href, tone) =>
    h("a.card.tile", { href, "data-tone": tone }, h("h3", title), h("b", value), h("span.quiet.small.clip", note));
  const active = runs.running + runs.compensating + runs.waiting + runs.paused + runs.suspended;
  const failed = runs.failure + runs.timed_out + runs.blocked;
  const lately = Math.round(sum(state.samples.slice(-60).map((sample) => sample.failures)));
  return h(
    "div.tiles",
    tile("Agents", count(sum(Object.values(agents))), Object.keys(agents).join(", ") || "none defined", link("agents")),
    tile("Active runs", count(active), `${count(runs.success)} succeeded, ${count(failed)} failed`, link("runs")),
    tile("Approvals", count(approvals), "waiting for an answer", link("approvals"), approvals > 0 && "warn"),
    tile(
      "Busy workers",
      `${workers.busy} / ${sum(Object.values(workers))}`,
      `${count(queued)} tasks queued`,
      link("tree", { path: "workers" }),
    ),
    tile("Failures", count(lately), "in the last minute", link("failures"), lately > 0 && "bad"),
    tile("Host CPU", `${cpu.toFixed(0)}%`, `${bytes(memory)} of memory`, link("tree")),
  );
}

function queueCard(queues) {
  if (!queues.length) return null;
  const statuses = ["queued", "running", "success", "failure", "cancelled", "expired"];
  const row = ({ name, paused, counts }) =>
    h(
      "tr",
      { "data-key": name },
      h("td.wide", name, " ", paused && pill("paused")),
      statuses.map((status) => h("td.number", notable(counts[status], toneOf(status)))),
    );
  const headings = ["Queue", "#Queued", "#Running", "#Succeeded", "#Failed", "#Cancelled", "#Expired"];
  return card("Queues", null, table(headings, queues.map(row), "table.queues"));
}

const overviewPage = {
  load: () =>
    Promise.all([get("tree", { depth: 4, limit: 10 }), get("failures", { limit: 5 }), orRefusal(get("runs", { limit: 6 }))]),

  render([tree, failures, runs]) {
    const all = (page) => h("a", { href: link(page), "aria-label": `See all: ${page}` }, "See all");
    const throughput = chart("Throughput", [
      { key: "turns", label: "turns/s", tone: "accent" },
      { key: "attempts", label: "attempts/s", tone: "good" },
    ]);
    return [
      tiles(state.overview),
      h("div.split", throughput, failureChart()),
      queueCard(state.overview.queues),
      h(
        "div.split",
        card("Supervision tree", all("tree"), treeTable(tree, { openLevels: 2 })),
        h(
          "div.stack",
          card("Recent failures", all("failures"), failureList(failures.items)),
          card("Runs", all("runs"), runs.refusal ? empty(runs.refusal) : runTable(runs.items)),
        ),
      ),
    ];
  },
};

const SECTIONS = {
  overview: "Overview",
  tree: "Tree",
  agents: "Agents",
  runs: "Runs",
  approvals: "Approvals",
  failures: "Failures",
};
const PAGES = {
  overview: overviewPage,
  tree: treePage,
  agents: agentsPage,
  runs: runsPage,
  run: runPage,
  approvals: approvalsPage,
  failures: failuresPage,
};

const section = () => PAGES[state.page].section ?? state.page;
const isDark = () =>
  (document.documentElement.dataset.theme ?? (matchMedia("(prefers-color-scheme: dark)").matches && "dark")) === "dark";

function switchTheme() {
  localStorage.setItem(THEME_KEY, (document.documentElement.dataset.theme = isDark() ? "light" : "dark"));
  draw();
}

function switchPause() {
  state.paused = !state.paused;
  state.paused ? draw() : refresh();
}

function header() {
  const waiting = state.overview?.approvals;
  const tab = ([page, title], position) =>
    h(
      "a",
      { href: link(page), "aria-current": page === section() && "page", title: `Key: ${position + 1}` },
      title,
      page === "approvals" && waiting > 0 && h("span.count", { "data-tone": "warn" }, compact(waiting)),
    );
  const [label, tone] = state.paused
    ? ["Frozen", "warn"]
    : state.trouble && !state.trouble.status
      ? ["Offline", "bad"]
      : ["Live", "good"];
  const shield = h(
    "svg",
    { width: 20, height: 20, viewBox: "0 0 24 24" },
    h("path", { d: "M12 2 21 5v7c0 5-4 8.5-9 10-5-1.5-9-5-9-10V5z" }),
  );
  return [
    h("div.brand", shield, "Tutela", h("span.clip", state.overview?.name)),
    h("nav", { "aria-label": "Sections" }, Object.entries(SECTIONS).map(tab)),
    h(
      "div.row",
      h(
        "button.live",
        { title: "Freeze the page, or let it go on. Key: f", on: { click: switchPause } },
        h("span.dot", { "data-tone": tone }, label),
      ),
      h("button.theme", { title: "Key: t", on: { click: switchTheme } }, isDark() ? "Light" : "Dark"),
    ),
  ];
}

function draw() {
  const byId = (id) => document.getElementById(id);
  document.title = [SECTIONS[section()], state.overview?.name, "Tutela"].filter(Boolean).join(" · ");
  update(byId("header"), header());
  const notice = state.trouble?.message ?? state.overview?.storage_error;
  update(byId("notice"), notice ? [h("span", notice)] : []);
  const content = state.data && PAGES[state.page].render(state.data, state.params);
  update(byId("main"), [h("div.stack", { "data-key": state.page }, content)]);
}

let latestRefresh = 0;
let timer;

async function refresh() {
  clearTimeout(timer);
  const mine = ++latestRefresh;
  const began = performance.now();
  const [name, search] = location.hash.replace(/^#\/?/, "").split("?");
  const page = Object.hasOwn(PAGES, name) ? name : "overview";
  const params = Object.fromEntries(new URLSearchParams(search));
  const since = state.samples.at(-1)?.time;
  const [overview, data] = await Promise.allSettled([get("overview", { since }), PAGES[page].load(params)]);
  if (mine !== latestRefresh) return;
  // Poll less often after a slow answer, because the instance is large or busy.
  timer = setTimeout(tick, Math.min(10_000, Math.max(1000, 10 * (performance.now() - began))));
  const trouble = overview.reason ?? data.reason;
  const moved = link(page, params) !== linkHere({});
  if (page !== state.page) scrollTo(0, 0);
  if (overview.value) {
    state.overview = overview.value;
    state.samples = [...state.samples, ...overview.value.samples].slice(-KEPT_SAMPLES);
  }
  Object.assign(state, { page, params, trouble, data: trouble ? (moved ? null : state.data) : data.value });
  draw();
}

function tick() {
  if (!state.paused && !document.hidden) refresh();
}

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey || event.target.closest("input, textarea, select, dialog")) return;
  const page = Object.keys(SECTIONS)[event.key - 1];
  if (page) go(link(page));
  else if (event.key === "/") document.querySelector("input[type=search]")?.focus();
  else if (event.key === "f") switchPause();
  else if (event.key === "t") switchTheme();
  else return;
  event.preventDefault();
}

if (localStorage.getItem(THEME_KEY)) document.documentElement.dataset.theme = localStorage.getItem(THEME_KEY);
// When the address gets a new token, as after a restart of the server, reload so that the sign-in page stores it.
addEventListener("hashchange", () => (location.hash.startsWith("#token=") ? location.reload() : refresh()));
document.addEventListener("visibilitychange", tick);
document.addEventListener("keydown", onKey);
refresh();
