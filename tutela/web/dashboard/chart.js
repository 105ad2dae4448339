// Charts of rates over time. A chart is drawn 100 by 100 and stretched, so its labels are kept outside the drawing.

function roundScale(highest) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(highest, 2)));
  return unit * [1, 2, 3, 4, 6, 8, 10].find((factor) => factor * unit >= Math.max(highest, 2));
}

/** Draws each series, given as {key, label, tone, bars}. The time span grows from one minute to five. */
function chart(title, series) {
  const end = state.samples.at(-1)?.time ?? state.overview.time;
  const span = [60, 120].find((seconds) => state.samples.length <= seconds) ?? 300;
  const samples = state.samples.filter((sample) => sample.time >= end - span);
  const top = roundScale(Math.max(0, ...samples.flatMap((sample) => series.map(({ key }) => sample[key]))));
  const width = 100 / span;
  const x = (sample) => 100 - (end - sample.time) * width;
  const y = (value) => 100 - (100 * value) / top;

  function draw({ key, bars }) {
    if (bars) {
      const bar = (sample) => `M${x(sample)} 100V${y(sample[key])}h${-0.7 * width}V100z`;
      return h("path.bar", {
        d: samples
          .filter((sample) => sample[key])
          .map(bar)
          .join(""),
      });
    }
    const line = `M${samples.map((sample) => `${x(sample)} ${y(sample[key])}`).join("L")}`;
    return [h("path.area", { d: `${line}V100H${x(samples[0])}z` }), h("path.line", { d: line })];
  }

  function probe(sample) {
    const values = series.map(({ key, label }) => `${count(sample[key])} ${label}`).join(", ");
    const time = new Date(sample.time * 1000).toLocaleTimeString();
    return h("rect.probe", { x: x(sample) - width, width, height: 100 }, h("title", `${time}: ${values}`));
  }

  const legend = series.map(({ key, label, tone }) =>
    h("span.dot.small", { "data-tone": tone }, h("b", compact(samples.at(-1)?.[key] ?? 0)), h("span.quiet", label)),
  );
  const drawing = h(
    "svg",
    { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": `${title} over time` },
    [0, 50, 100].map((level) => h("line", { x2: 100, y1: level, y2: level })),
    samples.length > 0 && series.map((each) => h("g", { "data-tone": each.tone }, draw(each))),
    samples.map(probe),
  );
  const scale = h(
    "div.scale",
    [top, top / 2, 0].map((value) => h("span", compact(value))),
  );
  const times = h("div.times.row.spread", h("span", `${span / 60} min ago`), h("span", "now"));
  return card(title, h("div.row", legend), h("div.chart", scale, drawing, times));
}
