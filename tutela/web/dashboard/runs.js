// The list of runs, and one run with its graph, its steps and the buttons that steer it.

const STEP_PAGE = 500;

/** A run's status, and a second mark if an undo failed, because such a run needs a person. */
const runPills = (run) => [pill(run.status), run.undo_failed && pill("compensation_failed")];

function runTable(runs) {
  const row = (run) =>
    h(
      "tr",
      { "data-key": run.id },
      h("td.wide", h("a", { href: link("run", { id: run.id }) }, run.id)),
      h("td", run.workflow),
      h("td", runPills(run)),
      h("td.number.quiet", moment(run.started_at)),
    );
  return runs.length
    ? table(["Run", "Workflow", "Status", "#Started"], runs.map(row))
    : empty("There are no such runs.");
}

const runsPage = {
  load: ({ status, search, after }) => Promise.all([get("runs", { status, search, after }), get("workflows")]),

  render([page, workflows], { status }) {
    const counts = Object.entries(state.overview.runs).filter(([name, total]) => total || name === status);
    const chips = [
      chip("All", sum(counts.map(([, total]) => total)), { status: null, after: null }, !status),
      counts.map(([name, total]) => chip(words(name), total, { status: name, after: null }, name === status)),
    ];
    const start =
      workflows.length > 0 && h("button.primary", { on: { click: () => askToStart(workflows) } }, "Start a run");
    return [
      h("div.row.spread", h("div.row", h("h1", "Runs"), chips), h("div.row", searchBox("Search ids"), start)),
      h("section.card", runTable(page.items)),
      pager(page),
    ];
  },
};

function askToStart(workflows) {
  let fields;
  const inputs = h("div");
  const change = () => {
    fields = schemaForm(workflows[choice.selectedIndex].input_schema ?? { title: "Input", default: {} });
    inputs.replaceChildren(fields.element);
  };
  const choice = h(
    "select",
    { on: { change } },
    workflows.map(({ name }) => h("option", name)),
  );
  const stepping = h("input", { type: "checkbox" });
  const submit = (event) => {
    event.preventDefault();
    submitting(event.target, async () => {
      const workflow = workflows[choice.selectedIndex].name;
      const run = await post("runs", { workflow, params: fields.read(), mode: stepping.checked ? "step" : "auto" });
      dialog.close();
      go(link("run", { id: run.id }));
    });
  };
  const form = h(
    "form.stack",
    { on: { submit } },
    h("h1", "Start a run"),
    h("label.field", h("span", "Workflow"), choice),
    inputs,
    h("label.field.check", stepping, h("span", "Hold each step")),
    h("p.refusal", { role: "alert" }),
    h(
      "div.row",
      h("button.primary", "Start"),
      h("button", { type: "button", on: { click: () => dialog.close() } }, "Close"),
    ),
  );
  const dialog = h("dialog.card", { "aria-label": "Start a run" }, form);
  dialog.addEventListener("close", () => dialog.remove());
  change();
  document.body.append(dialog);
  dialog.showModal();
}

/** Refines the API's status of a step: "held" or "queued" if it is ready, and "waiting" if it needs outside input. */
function shownStatus(run, step) {
  if (step.status === "pending" && step.id) return run.held ? "held" : "queued";
  return step.status === "running" && step.waiting_for.length ? "waiting" : step.status;
}

function timeTaken(step) {
  if (!step.started_at) return null;
  const end = step.finished_at ? new Date(step.finished_at) / 1000 : state.overview.time;
  return duration(Math.max(0, end - new Date(step.started_at) / 1000));
}

let steeringRefusal = null;

function steering(run) {
  function button(selector, label, verb, enabled) {
    async function click() {
      if (!enabled || (verb === "cancel" && !confirm("Cancel this run? Its running steps are killed."))) return;
      steeringRefusal = await post(route("runs", run.id, verb)).then(
        () => null,
        ({ message }) => ({ id: run.id, message }),
      );
      refresh();
    }
    // The button is not `disabled`, because that would take the focus from someone who steps with the keyboard.
    return h(selector, { "aria-disabled": String(!enabled), "data-verb": verb, on: { click } }, label);
  }
  return h(
    "div.row",
    steeringRefusal?.id === run.id && h("span.refusal", { role: "alert" }, steeringRefusal.message),
    button("button.primary", "Step", "step", run.held > 0),
    button("button", "Resume", "resume", !run.done && run.mode === "step"),
    button("button", "Pause", "pause", !run.done && run.mode === "auto"),
    run.done && run.undo_failed && button("button", "Retry undo", "retry_undo", true),
    run.done && run.status !== "success" && button("button", "Retry", "retry", !run.undo_failed),
    button("button.danger", "Cancel", "cancel", !run.done),
  );
}

function stepRow(run, step, selected) {
  return h(
    "tr",
    { "data-key": step.name, "aria-current": step.name === selected && "true" },
    h("td.wide", h("a", { href: linkHere({ step: step.name }) }, step.name)),
    h("td", pill(shownStatus(run, step))),
    h("td.quiet", step.outcome ?? shorten(progressOf(step) ?? "", 40)),
    h("td.number.quiet", moment(step.started_at)),
    h("td.number", timeTaken(step)),
  );
}

function stepCard(run, step) {
  const body = [
    facts({
      Action: step.action,
      Outcome: step.outcome,
      Progress: progressOf(step),
      Took: timeTaken(step),
      "Answered by": step.answered_by,
      "Waiting for": step.waiting_for.join(", "),
    }),
    step.error && errorBlock(step.error),
    step.started_at ? jsonBlock("Input", step.input) : h("p.quiet", "It has not started."),
    step.outcome && step.outcome !== "error" && jsonBlock("Output", step.output),
  ];
  return card(`Step ${step.name}`, pill(shownStatus(run, step)), h("div.stack.padded.step", body));
}

const runPage = {
  section: "runs",

  async load({ id, offset }) {
    const run = await get(route("runs", id), { offset, limit: STEP_PAGE });
    return { ...run, stream: await loadStream(run) };
  },

  render(run, params) {
    const steps = new Map(Object.entries(run.steps));
    const failed = [...steps.values()].find((step) => step.error && run.done);
    const selected = params.step ?? failed?.name ?? run.current;
    const rows = [...steps.values()].map((step) => stepRow(run, step, selected));
    const about = facts({
      Workflow: run.workflow,
      Mode: run.mode,
      Running: run.running,
      Queued: run.queued,
      Held: run.held,
      Trace: h("code", run.trace_id),
    });
    return [
      h(
        "div.row.spread",
        h("div.row.title", h("h1", h("a", { href: link("runs") }, "Runs"), ` / ${run.id}`), runPills(run)),
        steering(run),
      ),
      h("section.card", h("header", about), run.graph && drawGraph(run, steps, selected)),
      h(
        "div.split",
        h(
          "div.stack",
          run.error &&
            h(
              "section.card.padded",
              { "data-key": "error" },
              errorBlock({ ...run.error, details: failed ? {} : run.error.details }),
            ),
          h("section.card", table(["Step", "Status", "Outcome", "#Started", "#Took"], rows)),
          offsetPager(run.step_count, STEP_PAGE),
          streamCard(run.stream),
          run.status === "success" &&
            h("section.card.padded", { "data-key": "result" }, jsonBlock("Result", run.result)),
        ),
        h(
          "div.stack",
          run.requests.slice(0, 24).map(approvalCard),
          steps.has(selected) && stepCard(run, steps.get(selected)),
        ),
      ),
    ];
  },
};
