// Recent failures, each of which opens to show its traceback.

function culprit({ about }) {
  if (about.run_id) return [`run ${about.run_id}`, link("run", { id: about.run_id })];
  if (about.agent === "tutela.run") return [`run ${about.id}`, link("run", { id: about.id })];
  if (about.agent) return [`${about.agent}/${about.id}`, link("agents", { of: about.agent, id: about.id })];
  if (about.actor) return [about.actor, link("tree", { path: about.actor })];
  return [`action ${about.action}`, null];
}

function failureList(failures) {
  if (!failures.length) return empty("Nothing has failed.");
  return failures.map((failure) => {
    const { about, error } = failure;
    const [name, href] = culprit(failure);
    return h(
      "details.failure",
      { "data-key": failure.number },
      h(
        "summary",
        h(
          "span.clip",
          h("b.toned", { "data-tone": "bad" }, error.type),
          failure.kind === "actor" ? " crashed " : " in ",
          name,
        ),
        h("span.quiet.small", moment(failure.time)),
        h("span.message.clip.quiet.small", error.message),
      ),
      h(
        "div.stack",
        facts({
          Where: href && h("a", { href }, name),
          Workflow: about.workflow,
          Step: about.step,
          Signal: about.signal ?? about.message,
          Action: about.action,
          Attempt: about.attempt,
          Time: new Date(failure.time * 1000).toLocaleString(),
        }),
        failure.traceback && block("Traceback", failure.traceback),
      ),
    );
  });
}

const failureChart = () => chart("Failures", [{ key: "failures", label: "per second", tone: "bad", bars: true }]);

const failuresPage = {
  load: ({ after }) => get("failures", { after }),
  render: (page) => [h("h1", "Failures"), failureChart(), h("section.card", failureList(page.items)), pager(page)],
};
