// The live page. To the report's drawing code, it is a run of one frame, which the news replaces.

const POLL = 200; // milliseconds between an answer and the next question
const NO_ANSWER = 10000;
const MOST_LISTED = 200; // places, beyond which only the notable ones are in the table
const PARTS = ["mean", "low", "high"];

const people = { x: [], y: [], forecasts: [] };
const rowsAtFrame = [[]];
let latest = null;

function elapsed(seconds) {
  if (seconds < 10) return `${tenths(seconds)} s`;
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${tenths(seconds / 3600)} h`;
}

function takeIn(frame) {
  const { numbers, crowding } = frame;
  const one = (table, row) => Object.fromEntries(PARTS.map((part) => [part, [table[part][row] ?? null]]));
  const rows = new Map(numbers.place.map((name, row) => [name, row]));
  latest = frame;
  // A counter may report less often than the news reaches back.
  const gates = new Map((data.traffic ?? []).map((gate) => [gate.name, gate]));
  for (const gate of frame.traffic) gates.set(gate.name, { ...gates.get(gate.name), ...gate });
  data.traffic = [...gates.values()];
  times[0] = frame.time;
  data.step = frame.time - (frame.history.time.at(-2) ?? -Infinity);
  data.decimals = [0, 1].find((digits) => frame.history.time.every((t) => t === Number(t.toFixed(digits)))) ?? 2;
  Object.assign(people, frame.people);
  frame.sources.forEach((rows, index) => Object.assign(sources[index], rows));
  rowsAtFrame[0] = range(0, people.x.length);
  for (const place of places) {
    const row = rows.get(place.name);
    const forecasts = numbers.forecasts.map((each) => one(each, row));
    Object.assign(place, one(numbers, row), { time: times, forecasts, people: [], chanceOfMore: [], start: [0, 0] });
    mostAtANode = Math.max(mostAtANode, place.high[0]);
  }
  crowding.place.forEach((name, row) => {
    const place = places[placeIndex.get(name)];
    place.start[1] = place.people.push(crowding.people[row]);
    place.chanceOfMore.push(crowding.chance_of_more[row]);
  });
  if (document.querySelector("main").hidden) startViews();
  change({ frame: 0 });
}

/** With no floor plan, the map grows to hold everyone who has been seen. */
function widenBounds() {
  if (site.outline.length || site.nodes.length || !people.x.length) return;
  const [left, bottom, right, top] = site.bounds ?? [Infinity, Infinity, -Infinity, -Infinity];
  const least = (values, before) => Math.min(before, Math.floor(smallest(values)) - 1);
  const most = (values, before) => Math.max(before, Math.ceil(largest(values)) + 1);
  site.bounds = [least(people.x, left), least(people.y, bottom), most(people.x, right), most(people.y, top)];
}

function startLiveMap() {
  const bounds = () => site.bounds ?? [0, 0, 20, 10];
  const view = new Viewport(byId("map"), bounds(), draw, (x, y) => {
    const spot = nearestTo(view, x, y, [...site.nodes, ...site.zones], (each) => each.point);
    if (spot) change({ place: placeIndex.get(spot.name) });
  });
  function draw() {
    widenBounds();
    view.cover(bounds());
    view.clear();
    for (const part of [drawSite, drawNodes, drawPeople, drawLabels]) part(view);
    if (people.x.length) byId("people-key").hidden = false;
  }
  byId("horizon")?.addEventListener("change", (event) => change({ horizon: Number(event.target.value) }));
  byId("show-ellipses").addEventListener("change", draw);
  watch(["frame", "place", "horizon"], draw);
}

function liveRow(index) {
  const [place, cells] = [places[index], range(0, 1 + data.horizons.length).map(() => html("td"))];
  const capacity = html("td", {}, state.limits[index] ?? "–");
  watch(["frame"], () => {
    [place, ...place.forecasts].forEach((series, i) => setText(cells[i], interval(series, 0).replace(" ", "\n")));
    capacity.classList.toggle("likely", latest.alerts.standing.some((alert) => alert.place === place.name));
  });
  return html("tr", {}, chooser(place.name, "place", index), capacity, ...cells);
}

function showHistory(chart) {
  const [place, limit, { time, mean, low, high }] = [places[state.place], state.limits[state.place], latest.history];
  const ahead = [now(), ...place.forecasts.map((_, i) => now() + data.ahead[i])];
  const [middle, bottom, top] = PARTS.map((part) => [place, ...place.forecasts].map((each) => each[part][0]));
  const layers = [
    { kind: "band", time, low, value: high, colour: colours.estimate, opacity: 0.25 },
    { kind: "line", time, value: mean, colour: colours.estimate },
    { kind: "band", time: ahead, low: bottom, value: top, colour: colours.forecast, opacity: 0.2 },
    { kind: "line", time: ahead, value: middle, colour: colours.forecast },
  ];
  if (limit !== null) layers.push({ kind: "level", value: [limit], colour: colours.crowded });
  setText(byId("place-title"), `People at ${place.name}`);
  chart.show({ label: `People at ${place.name} over time`, layers, span: [time[0] ?? now(), ahead.at(-1)] });
}

function alertText({ place, state: level, capacity }) {
  if (level === "clear") return `${place} is clear`;
  return `${place} ${level === "over" ? "is over" : "may pass"} its capacity of ${capacity}`;
}

/** The horizon and the chance are those of that moment, so a standing alert leaves them out. */
function logText(alert) {
  const when = alert.horizon ? ` in ${data.horizons[data.ahead.indexOf(alert.horizon)]}` : "";
  const detail = alert.state === "clear" ? "" : `${when} (chance ${percent(alert.chance)})`;
  return `${timeText(alert.time)}: ${alertText(alert)}${detail}.`;
}

function startAlerts() {
  let before = null;
  watch(["frame"], () => {
    const { standing, log } = latest.alerts;
    const since = (alert) => `${alertText(alert)}, since ${timeText(alert.time)}.`;
    // A screen reader announces every change, so the same alerts are not written again.
    if (before === (before = [...standing, ...log].map(logText).join())) return;
    byId("alerts").replaceChildren(...standing.toSorted((a, b) => (b.state === "over") - (a.state === "over")).map((alert) =>
      html("p", { class: `banner ${alert.state === "over" ? "bad" : "caution"}` }, since(alert))));
    byId("log").replaceChildren(...log.map((alert) => html("li", {}, logText(alert))));
    byId("no-alerts").hidden = log.length > 0;
  });
}

function startViews() {
  document.querySelector("main").hidden = false;
  const exits = site.nodes.filter(({ roles }) => roles.length).map(({ name }) => placeIndex.get(name));
  const all = range(0, places.length);
  const limited = all.filter((index) => state.limits[index] !== null);
  const listed = new Set([...limited, ...(all.length > MOST_LISTED ? exits : all)]);
  byId("places").tBodies[0].append(...[...listed].map(liveRow));
  startLiveMap();
  startAlerts();
  startTraffic();
  startService();
  if (sources.length) startSources(true);
  const chart = new Chart(byId("place-chart"), 170);
  watch(["frame"], () => showHistory(chart));
  watch(["frame"], () => setText(byId("clock"), timeText(now())));
}

/** The banner's level, its first words, and the rest. */
function banner({ state: how, quiet, feed, cause }) {
  const since = `Nothing new for ${elapsed(quiet)}.`;
  return {
    live: ["good", feed ? "Live." : "Running.", ""],
    behind: ["caution", "Live, but behind.", `The rows are ${elapsed(feed?.behind)} behind the feed's clock.`],
    waiting: ["notice", "Waiting for the first readings.", ""],
    resuming: ["caution", "The run is starting again.", "It is catching up, or waiting for its feed. What is shown is from before."],
    stalled: ["bad", feed ? "The feed has stalled." : "The run has stalled.", `${since} What is shown may be out of date.`],
    ended: ["notice", feed ? "The feed has ended." : "The run has ended.", "This is its last time."],
    stopped: ["bad", "The run has stopped.", cause ?? "Its readings had not ended. To go on, repeat the track command with --resume."],
    unreadable: ["bad", "The run cannot be read.", cause],
    lost: ["bad", "No answer from ppl-abm watch.", "What is shown may be out of date. The page keeps trying."],
  }[how];
}

function showStatus(news) {
  const [[level, words, why], { feed }] = [banner(news), news];
  byId("status").className = `banner ${level}`;
  document.body.dataset.state = news.state;
  setText(byId("state"), words);
  setText(byId("why"), why);
  if (news.approximations) {
    setText(byId("approximations"), onTheClock(news.approximations.join(" ")));
    byId("approximations").hidden = !news.approximations.length;
  }
  const mean = news.state === "ended" ? feed?.mean_lag : undefined;
  const age = news.age === undefined || news.state === "ended" ? "–" : elapsed(news.age);
  setText(byId("lag"), mean === undefined ? age : `${mean.toFixed(2)} s on average`);
  setText(byId("behind"), feed?.behind === undefined ? "–" : elapsed(feed.behind));
  setText(byId("skipped"), feed ? news.lost.join("\n") || "None" : "–");
}

async function ask(place, seen) {
  try {
    const question = new URLSearchParams({ place: places[place].name, seen });
    const answer = await fetch(`news?${question}`, { signal: AbortSignal.timeout(NO_ANSWER) });
    return await answer.json();
  } catch {
    return { state: "lost" };
  }
}

state.limits = data.capacities;
state.place = Math.max(state.limits.findIndex((limit) => limit !== null), 0);
for (let seen = ""; ; await new Promise((wake) => setTimeout(wake, POLL))) {
  const place = state.place;
  const news = await ask(place, seen);
  // Another run has taken this one's place, or this one has been cut back to nothing.
  if ((news.edition && news.edition !== data.edition) || (latest && news.frame === null)) break;
  if (place !== state.place) continue;
  if (news.frame) takeIn(news.frame);
  seen = news.version ?? "";
  showStatus(news);
}
location.reload();
