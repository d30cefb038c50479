// The sources of a run that has several. Each has rows of its health, in order of time.

const { sources } = data;
const MOST_SPELLS = 8;
const STATES = { waiting: "waiting", working: "working", silent: "silent", disagrees: "disagrees" };

const healthRow = (source) => lastAtMost(source.time, now());
const unheard = (source) => source.state.every((each) => each === "waiting");
// A feed keeps a place for counters, whether or not the site has any.
const unused = (source) => unheard(source) && !site.views.some(({ name }) => name === source.name);
const stateNow = (source) => source.state[healthRow(source)] ?? "waiting";

/** The floor is grey but for the views of the sources that are reading. */
function drawViews(view) {
  const [left, bottom, right, top] = site.bounds ?? [0, 0, 0, 0];
  const whole = site.outline.length ? site.outline : [[left, bottom], [right, bottom], [right, top], [left, top]];
  const states = new Map(sources.map((source) => [source.name, stateNow(source)]));
  view.polygon(whole, { fill: colours.blind });
  for (const { name, ring } of site.views) {
    if (["working", "disagrees"].includes(states.get(name))) view.polygon(ring.length ? ring : whole, { fill: colours.floor });
  }
  for (const { name, ring } of site.views.filter((each) => each.ring.length)) {
    view.polygon(ring, states.get(name) === "working" ? { line: colours.view } : { line: colours.crowded, width: 2 });
  }
}

/** When a source was in that state, in words; empty if never. */
function spells({ time, state: states }, wanted) {
  const edges = time.filter((_, row) => (states[row] === wanted) !== (states[row - 1] === wanted)).map(timeText);
  const all = range(0, Math.ceil(edges.length / 2)).map((i) => `from ${edges[2 * i]} to ${edges[2 * i + 1] ?? "the end"}`);
  const more = all.length > MOST_SPELLS ? `, and at ${all.length - MOST_SPELLS} later times (see sources.csv)` : "";
  return all.slice(0, MOST_SPELLS).join(", ") + more;
}

/** The live page speaks of now, and the report of the whole run. */
function troublesOf(source, live) {
  const when = (state) => (live ? stateNow(source) === state && "now" : spells(source, state));
  const [name, is, silent, odd] = [`“${source.name}”`, live ? "is" : "was", when("silent"), when("disagrees")];
  return [
    unheard(source) && !unused(source) && ["caution", `The source ${name} has sent nothing. What it would read is inferred.`],
    silent && ["caution", `The source ${name} ${is} silent ${silent}. What it would read is inferred.`],
    odd && ["bad", `Sources disagree: ${name} ${is} at odds with the others ${odd}. The numbers may be wrong.`],
  ].filter(Boolean);
}

function sourceRow(source) {
  const cells = range(0, 4).map(() => html("td"));
  const kind = html("span", { class: "hint" }, source.kind === source.name ? "" : ` ${source.kind}`);
  const row = html("tr", {}, html("th", { scope: "row" }, source.name, kind), ...cells);
  watch(["frame"], () => {
    row.hidden = unused(source);
    const [detection, noise, x, y] = ["detection", "noise", "offset_x", "offset_y"].map((key) => source[key][healthRow(source)] ?? null);
    const length = (value) => value !== null && `${value.toFixed(2)}\u00a0${site.unit}`;
    const texts = [STATES[stateNow(source)], detection !== null && percent(detection), length(noise), length(x === null ? x : Math.hypot(x, y))];
    texts.forEach((text, i) => setText(cells[i], text || "–"));
    cells[0].classList.toggle("likely", stateNow(source) !== "working");
  });
  return row;
}

function startSources(live) {
  let before = null;
  byId("sources").tBodies[0].append(...sources.map(sourceRow));
  watch(live ? ["frame"] : [], () => {
    const troubles = sources.flatMap((source) => troublesOf(source, live));
    if (before === (before = troubles.join())) return; // a screen reader announces every change
    byId("troubles").replaceChildren(...troubles.map(([level, text]) => html("p", { class: `banner ${level}` }, text)));
  });
  watch(["frame"], () => {
    const rows = rowsAtFrame[state.frame];
    const inferred = rows.filter((row) => people.inferred[row]).length;
    setText(byId("seen"), `Of those with an id: ${rows.length - inferred} seen now, ${inferred} inferred.`);
  });
}
