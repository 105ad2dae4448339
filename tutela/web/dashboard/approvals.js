// The inbox of approval requests.

function sendAnswer(request, response, data) {
  if (!request.agent) return post(route("runs", request.run_id, "approvals", request.id), { response, data });
  const signal = { type: "run.respond", data: { request_id: request.id, response, data } };
  return post(route("agents", request.agent, request.run_id, "signals"), signal);
}

function approvalCard(request) {
  const fields = request.response_schema && schemaForm(request.response_schema);
  const valuesOf = (form) => String(new URLSearchParams(new FormData(form)));

  function submit(event) {
    event.preventDefault();
    const position = Number(event.submitter.value);
    // Only the first response requires data, so that a person can reject a request without filling in the form.
    const withData = fields && (position === 0 || valuesOf(event.target) !== untouched);
    if (withData && !event.target.reportValidity()) return;
    submitting(event.target, () =>
      sendAnswer(request, request.allowed_responses[position], withData ? fields.read() : undefined),
    );
  }

  const buttons = request.allowed_responses.map((response, value) =>
    h(value ? "button" : "button.primary", { value }, response),
  );
  const form = h(
    "form.stack",
    { "data-keep": "", novalidate: "", on: { submit } },
    h("button", { disabled: "", hidden: "" }), // Enter presses a form's first button. This one stops it approving.
    fields?.element,
    h("p.refusal", { role: "alert" }),
    h("div.row", buttons),
  );
  const untouched = valuesOf(form);
  const href = request.agent
    ? link("agents", { of: request.agent, id: request.run_id })
    : link("run", { id: request.run_id });
  return h(
    "section.card.approval.stack.padded",
    { "data-key": `${request.run_id} ${request.id}` },
    h("div", h("h2.wrap", request.prompt || "An answer is needed"), h("p.quiet.wrap", request.description)),
    facts({
      Run: h("a", { href }, request.run_id),
      Workflow: request.workflow,
      Step: request.step,
      Expires: moment(request.expires_at),
    }),
    Object.keys(request.context).length > 0 && jsonBlock("Context", request.context),
    form,
  );
}

const approvalsPage = {
  load: ({ after }) => get("approvals", { after, limit: 24 }),

  render: (page) => [
    h("h1", "Approvals"),
    page.items.length
      ? h("div.inbox", page.items.map(approvalCard))
      : h("section.card", empty("Nothing waits for an answer.")),
    pager(page),
  ],
};
