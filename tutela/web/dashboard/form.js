// Builds a form from a JSON Schema. A value that no control fits is typed as JSON. The server validates the result.

const DEEPEST_FORM = 4;

function resolved(schema, root) {
  const { $ref, anyOf, ...own } = schema;
  if ($ref) return { ...root.$defs?.[$ref.split("/").pop()], title: undefined, ...own };
  const choices = anyOf?.filter((choice) => choice.type !== "null");
  return choices?.length === 1 ? { ...resolved(choices[0], root), ...own, nullable: true } : schema;
}

/** Returns {element, read}. `read` returns undefined for an empty field, and throws for invalid JSON. */
function schemaForm(root) {
  function build(given, name, required, depth) {
    const schema = resolved(given, root);
    const title = schema.title ?? words(name).replace(/^./, (letter) => letter.toUpperCase());
    const needed = required && !schema.nullable;
    const { element, read } =
      schema.properties && depth < DEEPEST_FORM
        ? group(schema, title, needed, depth)
        : field(schema, name, title, needed);
    return { element, read: () => read() ?? (required && schema.nullable ? null : undefined) };
  }

  function group(schema, title, required, depth) {
    const fields = Object.entries(schema.properties).map(([name, each]) => {
      return { name, ...build(each, name, required && Boolean(schema.required?.includes(name)), depth + 1) };
    });
    const elements = fields.map(({ element }) => element);
    let touched = false;
    const on = { input: () => (touched = true) };
    return {
      element: depth ? h("fieldset.fields", { on }, h("legend", title), elements) : h("div.fields", elements),
      read: () =>
        required || touched ? Object.fromEntries(fields.map(({ name, read }) => [name, read()])) : undefined,
    };
  }

  return build(root, "value", true, 0);
}

function field(schema, name, title, required) {
  const { input, read } = control(schema, title);
  const isCheck = input.type === "checkbox";
  Object.assign(input, { name, required: required && !isCheck });
  const label = h("span", title, input.required && h("span.quiet", " (required)"));
  const hint = schema.description ? h("small", schema.description) : null;
  const element = isCheck ? h("label.field.check", input, label, hint) : h("label.field", label, input, hint);
  return { element, read: () => (input.value === "" ? undefined : read()) };
}

function control(schema, title) {
  const preset = schema.default ?? null;
  const choices =
    schema.enum ?? ("const" in schema ? [schema.const] : schema.type === "boolean" && schema.nullable && [true, false]);
  let input;
  if (choices) {
    const options = choices.map((choice, value) => h("option", { value, selected: choice === preset }, String(choice)));
    input = h("select", preset === null && h("option", { value: "" }), options);
    return { input, read: () => choices[input.value] };
  }
  if (schema.type === "boolean") {
    input = h("input", { type: "checkbox", checked: preset === true });
    return { input, read: () => input.checked };
  }
  if (schema.type === "integer" || schema.type === "number") {
    const step = schema.type === "integer" ? 1 : "any";
    input = h("input", {
      type: "number",
      step,
      min: schema.minimum,
      max: schema.maximum,
      value: preset && JSON.stringify(preset),
    });
    return { input, read: () => (/^-?[1-9]\d*$/.test(input.value) ? parseJson(input.value) : Number(input.value)) };
  }
  if (schema.type === "string" || schema.anyOf?.some((choice) => choice.type === "string")) {
    const type = schema.writeOnly ? "password" : schema.format === "date" ? "date" : "text";
    input = h("input", {
      type,
      value: preset,
      minlength: schema.minLength,
      maxlength: schema.maxLength,
      autocomplete: "off",
    });
    return { input, read: () => input.value };
  }
  const placeholder = schema.type === "array" ? "A JSON list, such as [1, 2]" : "JSON";
  input = h("textarea.code", { rows: 3, placeholder }, preset !== null && JSON.stringify(preset));
  const read = () => {
    try {
      return parseJson(input.value);
    } catch {
      throw new Error(`${title} is not valid JSON.`);
    }
  };
  return { input, read };
}

/** Sends one request at a time, and shows a refusal in the form, whose values stay as they are. */
async function submitting(form, send) {
  if (form.ariaBusy) return;
  const refusal = form.querySelector(".refusal");
  form.ariaBusy = "true";
  refusal.textContent = "";
  try {
    await send();
    await refresh();
  } catch (error) {
    refusal.textContent = error.message;
  } finally {
    form.ariaBusy = null;
  }
}
