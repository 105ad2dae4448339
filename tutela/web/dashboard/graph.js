// Draws a run as a graph, in columns from left to right. An arrow that skips columns gets a slot of its own in each, so
// that it never crosses a box.

const BOX = { width: 128, height: 46, across: 84, down: 20, slot: 8, margin: 30 };

/** Merges the arrows into one edge for each pair of nodes. An edge that closes a loop is `back`, and is reversed. */
function edgesOf(graph) {
  const pairs = Map.groupBy(graph.arrows, ([from, , to]) => JSON.stringify([from, to]));
  const edges = [...pairs.values()].map((same) => ({
    from: same[0][0],
    to: same[0][2],
    labels: same.map((arrow) => arrow[1]),
  }));
  const leaving = Map.groupBy(edges, (edge) => edge.from);
  const onPath = new Map();
  const order = [];
  function visit(name) {
    if (onPath.has(name)) return;
    onPath.set(name, true);
    for (const edge of leaving.get(name) ?? []) {
      edge.back = onPath.get(edge.to) === true;
      visit(edge.to);
    }
    onPath.set(name, false);
    order.unshift(name);
  }
  graph.nodes.forEach(([name]) => visit(name));
  return { edges, leaving, order };
}

function layOut(graph) {
  const { edges, leaving, order } = edgesOf(graph);
  const boxes = new Map(
    graph.nodes.map(([name, kind]) => [name, { name, kind, column: 0, height: BOX.height, before: [] }]),
  );
  for (const edge of order.flatMap((name) => leaving.get(name) ?? []).filter((each) => !each.back)) {
    boxes.get(edge.to).column = Math.max(boxes.get(edge.to).column, boxes.get(edge.from).column + 1);
  }
  const columns = [];
  const place = (box) => (columns[box.column] ??= []).push(box);
  boxes.forEach(place);
  const slots = new Map(); // Arrows to one node share their slots, or `*` transitions would fill the page.
  for (const edge of edges.filter(({ from, to }) => from !== to)) {
    const [left, right] = (edge.back ? [edge.to, edge.from] : [edge.from, edge.to]).map((name) => boxes.get(name));
    edge.way = [left];
    for (let column = left.column + 1; column <= right.column; column++) {
      const key = JSON.stringify([column, edge.to, edge.back]);
      if (column < right.column && !slots.has(key))
        place(slots.set(key, { column, height: BOX.slot, before: [] }).get(key));
      const next = column < right.column ? slots.get(key) : right;
      next.before.push(edge.way.at(-1));
      edge.way.push(next);
    }
  }
  const heightOf = (column) => sum(column.map((box) => box.height + BOX.down)) - BOX.down;
  const height = Math.max(...columns.map(heightOf)) + 2 * BOX.margin;
  const pull = (box) => sum(box.before.map((other) => other.y)) / (box.before.length || 1);
  for (const column of columns) {
    let top = (height - heightOf(column)) / 2;
    for (const box of column.sort((a, b) => pull(a) - pull(b))) {
      box.x = BOX.margin + box.column * (BOX.width + BOX.across);
      box.y = top + box.height / 2;
      top += box.height + BOX.down;
    }
  }
  return {
    boxes,
    edges,
    leaving,
    height,
    width: columns.length * (BOX.width + BOX.across) - BOX.across + 2 * BOX.margin,
  };
}

function drawEdge(edge, boxes, taken) {
  const head = (x, y, way) => h("path.head", { d: `M${x} ${y}l${-8 * way} -4v8z` });
  const text = shorten(
    edge.labels
      .filter((label) => label !== "ok")
      .map((label) => (label === "*" ? "otherwise" : label))
      .join(", "),
    14,
  );
  const label = (x, y) => text && h("text.label", { x, y: y + 3 }, text);
  const group = (d, ...rest) => h(taken ? "g.taken" : "g", h("path.arrow", { d }), rest);
  if (!edge.way) {
    const { x, y } = boxes.get(edge.from);
    const [middle, top] = [x + BOX.width / 2, y - BOX.height / 2];
    const tip = h("path.head", { d: `M${middle - 18} ${top}l-3 -8l8 1z` });
    return group(`M${middle + 18} ${top}c0 -22 -36 -22 -36 0`, tip, label(middle + 48, top - 10));
  }
  const shift = edge.back ? 13 : 0; // This keeps it clear of the arrow that goes the other way.
  const points = edge.way.map((box) => ({ x: box.x, y: box.y + (box.name == null ? 0 : shift) }));
  const curve = (to, position) => {
    const bend = to.x - BOX.across / 2;
    return `H${to.x - BOX.across}C${bend} ${points[position].y} ${bend - 6} ${to.y} ${to.x - 6} ${to.y}`;
  };
  const [first, second, last] = [points[0], points[1], points.at(-1)];
  return group(
    `M${first.x + BOX.width} ${first.y}${points.slice(1).map(curve).join("")}H${last.x}`,
    edge.back ? head(first.x + BOX.width, first.y, -1) : head(last.x, last.y, 1),
    label(second.x - BOX.across / 2 - 2, (first.y + second.y) / 2 + (edge.back ? 11 : first.y === second.y ? -9 : 0)),
  );
}

function drawGraph(run, steps, selected) {
  const { boxes, edges, leaving, width, height } = layOut(run.graph);

  function isTaken(edge) {
    const outcome = steps.get(edge.from)?.outcome;
    const fits = (each) => each.labels.includes(outcome);
    return Boolean(outcome) && (fits(edge) || (edge.labels.includes("*") && !leaving.get(edge.from).some(fits)));
  }

  function drawBox({ name, kind, x, y }) {
    const middle = x + BOX.width / 2;
    const rect = h("rect", {
      x,
      y: y - BOX.height / 2,
      width: BOX.width,
      height: BOX.height,
      rx: kind === "terminal" ? 23 : 8,
    });
    const title = (offset) => [h("title", name), h("text.name", { x: middle, y: y + offset }, shorten(name, 16))];
    if (kind === "terminal") {
      const reached = run.done && edges.some((edge) => edge.from === run.current && edge.to === name && isTaken(edge));
      return h("g", { "data-tone": reached ? toneOf(run.status) : "quiet" }, rect, title(4));
    }
    const status = steps.has(name) ? shownStatus(run, steps.get(name)) : "pending";
    const attributes = {
      href: linkHere({ step: name }),
      "data-key": name,
      "data-status": status,
      "data-tone": toneOf(status),
      "aria-label": `${name}: ${words(status)}`,
      "aria-current": name === selected && "true",
    };
    const note = kind === "action" || status.length > 10 ? words(status) : `${words(kind)} · ${words(status)}`;
    return h("svg:a", attributes, rect, title(-3), h("text.state", { x: middle, y: y + 13 }, note));
  }

  const room = document.getElementById("main").clientWidth - 52;
  const scale = Math.min(1, Math.max(0.75, room / width)); // Smaller text is unreadable, so the graph scrolls.
  const size = { viewBox: `0 0 ${width} ${height}`, width: width * scale, height: height * scale };
  const arrows = edges.toSorted((a, b) => isTaken(a) - isTaken(b)).map((edge) => drawEdge(edge, boxes, isTaken(edge)));
  return h(
    "div.scroll",
    h("svg.graph", { ...size, role: "group", "aria-label": "Steps" }, arrows, [...boxes.values()].map(drawBox)),
  );
}
