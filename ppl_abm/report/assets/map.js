// The replay: the floor or the roads, and everyone on them.

const { site } = data;
const REACH = 18; // pixels from a click to whatever it picks
const LARGEST_NODE = 26; // pixels, for the most people that any node holds
const placeIndex = new Map(places.map((place, index) => [place.name, index]));
let mostAtANode = Math.max(largest(places.map((place) => largest(place.high))), 1);

const shown = (id) => byId(id)?.checked;
const middleOf = (points) => [0, 1].map((axis) => points.reduce((sum, p) => sum + p[axis], 0) / points.length);
const pointOf = (table, row) => [table.x[row], table.y[row]];

function drawSite(view) {
  if (site.outline.length) view.polygon(site.outline, { fill: colours.floor, line: colours.wall, width: 1.5 });
  if (sources.length) drawViews(view);
  for (const { name, ring } of site.zones) {
    const index = placeIndex.get(name);
    const over = index === undefined ? 0 : chanceNow(index);
    view.polygon(ring, { fill: colours.estimate, opacity: sources.length ? 0 : 0.05, line: colours.wall, dash: [4, 4] });
    if (over) view.polygon(ring, { fill: colours.crowded, opacity: 0.45 * over });
  }
  for (const ring of site.obstacles) view.polygon(ring, { fill: colours.others, line: colours.wall });
  view.lines(site.roads, { line: colours.others, width: 1.5 });
  for (const { ends, is_exit } of site.gates) {
    view.lines([ends], is_exit ? { line: colours.gate, width: 6 } : { line: colours.wall, width: 2.5 });
  }
}

function drawNodes(view) {
  const radius = (count) => LARGEST_NODE * Math.min(view.width / 700, 1) * Math.sqrt(count / mostAtANode);
  for (const { name, point, roles } of site.nodes) {
    const index = placeIndex.get(name);
    if (index !== undefined) {
      const [place, over] = [places[index], chanceNow(index)];
      const row = rowNow(place);
      view.disc(point, radius(place.high[row]), { fill: colours.estimate, opacity: 0.15 });
      view.disc(point, radius(place.mean[row]), { fill: colours.estimate, opacity: 0.7 });
      if (over) view.disc(point, radius(place.high[row]), { fill: colours.crowded, opacity: 0.8 * over });
      if (place.forecasts[state.horizon]) {
        view.disc(point, radius(place.forecasts[state.horizon].mean[row]), { line: colours.forecast, width: 1.5 });
      }
    }
    if (roles.includes("exit")) view.marker(point, 4, 10, Math.PI / 4, { line: colours.gate, width: 3 });
    if (roles.includes("rendezvous")) view.marker(point, 4, 9, 0, { line: colours.ink, width: 1.5 });
    if (roles.includes("counter")) view.marker(point, 3, 4.5, 0, { fill: colours.reading });
  }
}

function drawPeople(view) {
  const [rows, ahead] = [rowsAtFrame[state.frame], people.forecasts[state.horizon]];
  const faint = state.person === null ? 1 : 0.45;
  if (ahead) {
    for (const row of shown("show-forecast-ellipses") ? rows : []) {
      view.ellipse(ahead, row, { line: colours.forecast, opacity: 0.4 * faint });
    }
    const paths = rows.map((row) => [pointOf(people, row), pointOf(ahead, row)]);
    view.lines(paths, { line: colours.forecast, opacity: 0.8 * faint, width: 1.2 });
  }
  for (const row of rows) {
    // The ellipses of the inferred are wide, and must not hide the floor.
    const [fill, strength] = people.inferred[row] ? [colours.inferred, 0.07] : [colours.estimate, 0.28];
    if (shown("show-ellipses")) view.ellipse(people, row, { fill, opacity: strength * people.present[row] });
    view.disc(pointOf(people, row), ...(people.inferred[row] ? [3, { line: fill, width: 1.5 }] : [2.2, { fill }]));
  }
}

function drawReadings(view) {
  const { start } = data.readings;
  view.paint({ line: colours.reading, width: 1.2 }, (pen) => {
    for (const row of range(start[state.frame], start[state.frame + 1])) {
      const [x, y] = view.at(...pointOf(data.readings, row));
      for (const slope of [-2.5, 2.5]) {
        pen.moveTo(x - 2.5, y - slope);
        pen.lineTo(x + 2.5, y + slope);
      }
    }
  });
}

/** The chosen person's path so far, their forecast, and a line to each likely exit. */
function drawChosen(view) {
  const past = rowsOf(state.person).filter((row) => people.frame[row] <= state.frame);
  view.lines([past.map((row) => pointOf(people, row))], { line: colours.ink, width: 1.5 });
  const [row, ahead] = [chosenRow(), people.forecasts[state.horizon]];
  if (row === undefined) return;
  const here = pointOf(people, row);
  for (const { name, colour, chance } of optionsOf("exit", state.person)) {
    const gate = site.gates.find((each) => each.name === name);
    if (gate && chance(row) >= 0.05) {
      view.lines([[here, middleOf(gate.ends)]], { line: colour, width: 1 + 4 * chance(row), dash: [7, 5] });
    }
  }
  if (ahead) {
    view.ellipse(ahead, row, { fill: colours.forecast, opacity: 0.15, line: colours.forecast });
    view.lines([[here, pointOf(ahead, row)]], { line: colours.forecast, width: 2.5 });
  }
  view.ellipse(people, row, { line: colours.ink, width: 1.5 });
  view.disc(here, 4, { fill: colours.ink, line: "white" });
}

/** In order of importance, since a label that would cover another is left out. */
function drawLabels(view) {
  const taken = [];
  const withCount = (name) => {
    const place = places[placeIndex.get(name)];
    return place ? `${name}: ${interval(place, rowNow(place))}` : name;
  };
  const length = roundStep(50 / view.scale);
  const [end, base] = [4 + length * view.scale, view.height - 3];
  view.paint({ line: colours.ink, width: 2 }, (pen) => pen.rect(4, base, end - 4, 0));
  view.label(`${plain(length)} ${site.unit}`, [end / 2, base - 9], taken);

  const isChosen = ({ name }) => name === places[state.place].name;
  for (const node of [...site.nodes.filter(isChosen), ...site.nodes.filter(({ roles }) => roles.includes("exit"))]) {
    const [x, y] = view.at(...node.point);
    view.label(withCount(node.name), [x, y - 19], taken, isChosen(node));
    if (isChosen(node)) view.disc(node.point, 3, { fill: colours.ink, line: "white" });
  }
  for (const { name, point } of site.zones) view.label(withCount(name), view.at(...point), taken, true);
  for (const { name, ring, point } of site.views) if (ring.length) view.label(name, view.at(...point), taken);
  const [middleX, middleY] = view.at(...view.middle);
  for (const { name, ends } of site.gates.toSorted((a, b) => b.is_exit - a.is_exit)) {
    const [x, y] = view.at(...middleOf(ends));
    const upright = Math.abs(ends[0][1] - ends[1][1]) > Math.abs(ends[0][0] - ends[1][0]);
    const aside = Math.sign(x - middleX) * (8 + 3.3 * name.length);
    view.label(name, upright ? [x + aside, y] : [x, y + Math.sign(y - middleY) * 13], taken);
  }
}

function nearestTo(view, x, y, items, point) {
  const distances = items.map((item) => {
    const at = view.at(...point(item));
    return Math.hypot(at[0] - x, at[1] - y);
  });
  const least = smallest(distances);
  return least <= REACH ? items[distances.indexOf(least)] : undefined;
}

function pickAt(view, x, y) {
  const row = nearestTo(view, x, y, rowsAtFrame[state.frame], (each) => pointOf(people, each));
  const spot = nearestTo(view, x, y, [...site.nodes, ...site.zones], (each) => each.point);
  if (row === undefined && placeIndex.has(spot?.name)) change({ place: placeIndex.get(spot.name) });
  else change({ person: row === undefined ? null : personOfRow[row] });
}

function startMap() {
  const view = new Viewport(byId("map"), site.bounds, draw, (x, y) => pickAt(view, x, y));
  function draw() {
    const near = now() === times[state.frame] ? "" : `: people as at ${timeText(times[state.frame])}`;
    setText(byId("replay-title"), `Replay${people.x.length ? near : ""}`);
    view.clear();
    drawSite(view);
    drawNodes(view);
    drawPeople(view);
    if (shown("show-readings")) drawReadings(view);
    if (state.person !== null) drawChosen(view);
    drawLabels(view);
  }
  byId("horizon")?.addEventListener("change", (event) => change({ horizon: Number(event.target.value) }));
  for (const box of document.querySelectorAll("#replay [type=checkbox]")) box.addEventListener("change", draw);
  watch(["frame", "person", "place", "horizon", "limits"], draw);
  return view;
}
