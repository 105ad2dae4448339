// What the steps of a run have streamed, as text, and their progress.

const KEPT_CHARACTERS = 200_000;
const KEPT_PASSAGES = 200;
const PAGES_PER_REFRESH = 20;

/** The stream of the run that is shown. A passage holds what one attempt of one step wrote. */
let followed = null;

function addEntry(stream, { data, step, attempt, number }) {
  if (number <= stream.last) return; // Two refreshes overlapped.
  stream.isCut ||= number > stream.last + 1;
  stream.last = number;
  let passage = stream.passages.findLast((each) => each.step === step);
  if (passage?.attempt !== attempt) stream.passages.push((passage = { step, attempt, text: "", key: number }));
  const endsLine = !passage.text || passage.text.endsWith("\n");
  passage.text += typeof data === "string" ? data : `${endsLine ? "" : "\n"}${JSON.stringify(data)}\n`;
}

function trimStream(stream) {
  const { passages } = stream;
  let excess = sum(passages.map(({ text }) => text.length)) - KEPT_CHARACTERS;
  stream.isCut ||= excess > 0 || passages.length > KEPT_PASSAGES;
  while (passages.length > KEPT_PASSAGES || (excess > 0 && excess >= passages[0].text.length))
    excess -= passages.shift().text.length;
  if (excess > 0) passages[0].text = passages[0].text.slice(excess);
}

/** Fetches the entries that have come since the last refresh. */
async function loadStream(run) {
  const key = `${run.trace_id} ${run.id}`; // A new run with the same id has another trace.
  if (followed?.key !== key) followed = { key, last: 0, passages: [], isCut: false };
  const stream = followed;
  for (let pages = 0; pages < PAGES_PER_REFRESH; pages++) {
    const { items } = await get(route("runs", run.id, "stream"), { after: stream.last, format: "json" });
    if (!items.length) break;
    items.forEach((entry) => addEntry(stream, entry));
    trimStream(stream);
  }
  return stream;
}

function streamCard({ passages, isCut }) {
  if (!passages.length) return null;
  const passage = ({ step, attempt, text, key }) =>
    h("div", { "data-key": key }, block(attempt > 1 ? `${step}, attempt ${attempt}` : step, text));
  const note = isCut && h("span.quiet.small", "Earlier entries are left out");
  return card("Stream", note, h("div.stack.padded.stream", passages.map(passage)));
}

function progressOf({ progress }) {
  if (!progress) return null;
  const { done, total, message } = progress;
  const amount = total == null ? count(done) : `${count(done)} of ${count(total)}`;
  return message ? `${amount}: ${message}` : amount;
}
