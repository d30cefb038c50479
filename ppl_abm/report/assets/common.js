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

/** Null if the site's zone is not known, to the run or to this browser. */
const siteZone = (() => {
  try {
    return clock.zone && new Intl.DateTimeFormat("en", { timeZone: clock.zone, timeZoneName: "longOffset" });
  } catch {
    return null;
  }
})();

/** As `+02:00`. It tells apart the two passes of the hour that is repeated in autumn. */
const offsetText = (time) => siteZone?.format((clock.origin + time) * 1000).match(/[+-]\d\d:\d\d/)?.[0] ?? "+00:00";

/** The seconds from 1970 to a time of the run, by the clock on the site's wall. */
function wallTime(time) {
  const offset = offsetText(time);
  return clock.origin + time + Number(`${offset[0]}60`) * (60 * offset.slice(1, 3) + Number(offset.slice(4)));
}

/** `YYYY-MM-DD HH:MM:SS.mmm`, for a run whose readings had clock times. */
const clockText = (time) => new Date(Math.round(wallTime(time) * 1000)).toISOString().replace("T", " ").slice(0, -1);

const addFact = (name, value) =>
  document.querySelector(".facts").append(html("div", {}, html("dt", {}, name), html("dd", {}, value)));

if (clock?.utc) addFact("Clock", siteZone ? clock.zone : `UTC${clock.zone || !clock.dated ? "" : ", since track had no --time-zone"}`);

function timeText(time) {
  if (clock) {
    const zone = siteZone ? ` ${offsetText(time)}` : clock.utc ? " UTC" : "";
    return clockText(time).slice(clock.dated ? 0 : 11, data.step < 1 ? 22 : 19) + zone;
  }
  const text = time.toFixed(data.decimals);
  return data.inSteps ? `step ${text}` : `${text} s`;
}

/** A warning of `track`, with its seconds as clock times. */
const onTheClock = (said) => (clock ? said.replace(/\btime (-?\d+(\.\d+)?)/g, (_, time) => timeText(Number(time))) : said);

/** What the reader has chosen. Every view redraws itself from this. */
const state = {
  frame: data.firstFrame,
  moment: null, // the exact time, which may lie between the frames of a thinned replay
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
  Object.assign(state, "frame" in values && { moment: null }, values);
  for (const { names, redraw } of watchers) if (names.some((name) => name in values)) redraw();
}

const now = () => state.moment ?? times[state.frame];
const seek = (time) => change({ frame: nearestIndex(times, time) });

const goTo = (moment, others) => change({ frame: nearestIndex(times, moment), moment, ...others });

/** A number that leads to its moment, and chooses its place or gate. */
function leadingTo(moment, text, others) {
  const button = html("button", { type: "button" }, text);
  button.addEventListener("click", () => goTo(moment, others));
  return button;
}

const whenText = (time) => html("div", { class: "when" }, timeText(time).replace(/(?<=-\d\d) /, "\n"));

/** A row's header, which chooses that place or gate. */
function chooser(name, part, index) {
  const button = html("button", { type: "button" }, ...name.split(/(?<=_)/).flatMap((word) => [word, html("wbr")]).slice(0, -1));
  button.addEventListener("click", () => change({ [part]: index }));
  watch([part], () => button.setAttribute("aria-pressed", state[part] === index));
  return html("th", { scope: "row" }, button);
}
