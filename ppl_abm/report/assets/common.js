// The scripts are joined into one module, in the order of SCRIPTS in page.py.
// Names from a run reach the page only as text nodes, attributes or canvas text, never as markup.

const byId = (id) => document.getElementById(id);

async function unpack(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).json();
}

const data = await unpack(byId("data").textContent);
const { times, clock, colours } = data;

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const range = (start, stop) => Array.from({ length: stop - start }, (_, i) => start + i);
const largest = (values) => values.reduce((a, b) => (b > a ? b : a), -Infinity);
const smallest = (values) => values.reduce((a, b) => (b !== null && b < a ? b : a), Infinity);

/** The index of the last of the sorted values that is at most `value`, or -1. */
function lastAtMost(sorted, value) {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (sorted[middle] <= value) low = middle + 1;
    else high = middle;
  }
  return low - 1;
}

function nearestIndex(sorted, value) {
  const before = Math.max(lastAtMost(sorted, value), 0);
  return sorted[before + 1] - value < value - sorted[before] ? before + 1 : before;
}

/** The least of 1, 2, 5, 10, 20... that is at least `rough`. */
function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999999);
}

const plain = (value) => String(Number(value.toPrecision(12)));
const tenths = (value) => (Math.abs(value) < 0.05 ? 0 : value).toFixed(1);

/** A sample cannot show that something is certain or impossible, so neither is claimed. */
function percent(chance) {
  if (chance < 0.005) return "<1%";
  return chance > 0.995 ? ">99%" : `${Math.round(100 * chance)}%`;
}

/** `YYYY-MM-DD HH:MM:SS.mmm`, for a run whose readings had clock times. */
const clockText = (time) =>
  new Date(Math.round((clock.origin + time) * 1000)).toISOString().replace("T", " ").slice(0, -1);

function timeText(time) {
  if (clock) return clockText(time).slice(clock.dated ? 0 : 11, data.step < 1 ? 22 : 19) + clock.zone;
  const text = time.toFixed(data.decimals);
  return data.inSteps ? `step ${text}` : `${text} s`;
}

/** What the reader has chosen. Every view redraws itself from this. */
const state = {
  frame: data.firstFrame,
  person: null,
  place: 0,
  gate: 0,
  horizon: data.horizons.length ? 0 : -1,
  limits: data.places.map(() => null),
};
const watchers = [];

/** Calls `redraw` now, and whenever one of the named parts of the state changes. */
function watch(names, redraw) {
  watchers.push({ names, redraw });
  redraw();
}

function change(values) {
  Object.assign(state, values);
  for (const { names, redraw } of watchers) if (names.some((name) => name in values)) redraw();
}

const now = () => times[state.frame];
const seek = (time) => change({ frame: nearestIndex(times, time) });

/** A row's header, which chooses that place or gate. */
function chooser(name, part, index) {
  const button = html("button", { type: "button" }, name);
  button.addEventListener("click", () => change({ [part]: index }));
  watch([part], () => button.setAttribute("aria-pressed", state[part] === index));
  return html("th", { scope: "row" }, button);
}
