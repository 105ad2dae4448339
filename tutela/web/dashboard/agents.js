// The agents page: a list, with the selected agent's state and jobs beside it.

const agentsPage = {
  load: ({ agent, search, after, of, id }) =>
    Promise.all([get("agents", { agent, search, after }), id && orRefusal(get(route("agents", of, id)))]),

  render([page, selected], { agent, search }) {
    const counts = Object.entries(state.overview.agents);
    const chips = [
      chip("All", sum(counts.map(([, total]) => total)), { agent: null, after: null }, !agent),
      counts.map(([name, total]) => chip(name, total, { agent: name, after: null }, name === agent)),
    ];
    const list = page.items.length
      ? table(["Agent", "Status", "#Mailbox", "#Restarts", "State", "Next tick"], page.items.map(agentRow))
      : empty(search ? "No agent's id contains that." : "No agent has started.");
    return [
      h("div.row.spread", h("div.row", h("h1", "Agents"), chips), searchBox("Search ids")),
      h(
        selected ? "div.split" : "div",
        h("div.stack", h("section.card", list), pager(page)),
        selected && agentCard(selected),
      ),
    ];
  },
};

function agentRow(agent) {
  const isSelected = agent.agent === state.params.of && agent.id === state.params.id;
  const [job] = agent.jobs;
  return h(
    "tr",
    { "data-key": `${agent.agent}/${agent.id}`, "aria-current": isSelected && "true" },
    h(
      "td",
      h("a", { href: linkHere({ of: agent.agent, id: agent.id }) }, h("span.quiet", `${agent.agent}/`), agent.id),
    ),
    h("td", pill(agent.status)),
    h("td.number", notable(agent.mailbox, "busy")),
    h("td.number", notable(agent.restarts, "warn")),
    h("td.wide", agent.error ? h("span.refusal", agent.error.message) : h("code", agent.preview)),
    h("td", job && [moment(job.next_at), h("span.quiet", ` ${job.job_id}`)]),
  );
}

function agentCard(agent) {
  const title = `${state.params.of}/${state.params.id}`;
  const close = h("a", { href: linkHere({ of: null, id: null }) }, "Close");
  if (agent.refusal) return card(title, close, empty(agent.refusal));
  const jobRow = (job) =>
    h("tr", h("td", job.job_id), h("td.wide", h("code", job.schedule)), h("td", moment(job.next_at)));
  return card(
    title,
    close,
    h(
      "div.stack.padded",
      facts({ Status: pill(agent.status), Mailbox: count(agent.mailbox), Restarts: count(agent.restarts) }),
      agent.error ? errorBlock(agent.error) : jsonBlock("State", agent.state),
    ),
    agent.jobs.length > 0 && table(["Job", "Schedule", "Next tick"], agent.jobs.map(jobRow)),
  );
}
