// Occupancy by zone or node, and the chance of passing the reader's limit.

const { places } = data;
const LIKELY = 0.5;

const rowNow = (place) => nearestIndex(place.time, now());
const interval = (series, row) => series.mean[row] === null ? "–" : `${tenths(series.mean[row])} (${series.low[row]}–${series.high[row]})`;

/** The twin of `chances_over` in crowding.py: the chance at the highest listed count within the limit. */
function chanceOver(place, row, limit) {
  let chance = 1;
  for (let i = place.start[row]; i < place.start[row + 1] && place.people[i] <= limit; i++) {
    chance = place.chanceOfMore[i];
  }
  return chance;
}

const chancesOver = (place, limit) => place.time.map((_, row) => chanceOver(place, row, limit));

/** Null if the place has no limit. */
function chanceNow(index) {
  const limit = state.limits[index];
  return limit === null ? null : chanceOver(places[index], rowNow(places[index]), limit);
}

/** The forecast that goes with the map's horizon; with none shown there, the first. */
const placeForecast = (place) => place.forecasts[Math.max(state.horizon, 0)];

const limitIn = (input) => (input.value !== "" && input.validity.valid ? input.valueAsNumber : null);

function placeRow(place, index) {
  const input = html("input", { type: "number", min: 0, step: 1, "aria-label": `Limit for ${place.name}` });
  input.value = place.limit ?? "";
  const [current, ahead, chance, highest] = range(0, 4).map(() => html("td"));
  const peak = place.mean.indexOf(largest(place.mean));

  watch(["frame", "limits", "horizon"], () => {
    const [row, over] = [rowNow(place), chanceNow(index)];
    setText(current, interval(place, row));
    if (place.forecasts.length) setText(ahead, interval(placeForecast(place), row));
    setText(chance, over === null ? "–" : percent(over));
    chance.classList.toggle("likely", over >= LIKELY);
  });
  watch(["limits"], () => {
    const limit = state.limits[index];
    input.placeholder = limitIn(byId("limit")) ?? "";
    const chances = limit === null ? [0] : chancesOver(place, limit);
    // Of equal chances, as when it is all but sure for a while, the busiest time.
    const most = largest(chances);
    const ties = chances.map((each, row) => (each === most ? place.mean[row] : -1));
    const worst = ties.indexOf(largest(ties));
    const jump = leadingTo(place.time[worst], percent(most), { place: index });
    jump.title = `Go to ${timeText(place.time[worst])}`;
    highest.replaceChildren(limit === null ? "–" : jump);
    highest.classList.toggle("likely", most >= LIKELY);
  });
  return html("tr", {}, chooser(place.name, "place", index), current,
    ...(place.forecasts.length ? [ahead] : []),
    html("td", {}, leadingTo(place.time[peak], tenths(place.mean[peak]), { place: index }), whenText(place.time[peak])),
    html("td", {}, input), chance, highest);
}

function showPlace(occupancyChart, chanceChart) {
  const [place, limit] = [places[state.place], state.limits[state.place]];
  const { time } = place;
  const layers = [
    { key: "band", text: "90% interval", kind: "band", time, low: place.low, value: place.high, colour: colours.estimate, opacity: 0.25 },
    { key: "mean", text: "Expected", kind: "line", time, value: place.mean, colour: colours.estimate },
  ];
  if (place.forecasts.length) {
    const { horizon, mean } = placeForecast(place);
    const text = `As forecast ${data.horizons[Math.max(state.horizon, 0)]} before`;
    layers.push({ key: "forecast", text, kind: "line", time: time.map((t) => t + horizon), value: mean, colour: colours.forecast });
  }
  if (place.counted.time.length) {
    layers.push({ key: "counted", text: "Counted", kind: "dots", ...place.counted, colour: colours.reading });
  }
  if (limit !== null) {
    layers.push({ key: "limit", text: "Limit", kind: "level", value: [limit], colour: colours.crowded });
  }
  byId("place-title").textContent = `People at ${place.name}`;
  occupancyChart.show({ label: `People at ${place.name} over time`, layers });
  byId("place-legend").replaceChildren(...layers.map(({ key, text }) =>
    html("span", {}, html("i", { class: `key ${key}` }), text)));

  const label = limit === null ? "Set a limit to see the chance of passing it." : `Chance of more than ${limit}`;
  byId("chance-title").textContent = label;
  if (limit === null) return chanceChart.show(null);
  const chances = { time, value: chancesOver(place, limit), colour: colours.crowded };
  const shading = { kind: "band", low: time.map(() => 0), opacity: 0.2, ...chances };
  chanceChart.show({ label, isChance: true, layers: [shading, { kind: "line", ...chances }] });
}

function startPlaces() {
  const body = byId("places").tBodies[0];
  byId("limit").value = data.limit ?? "";
  places.forEach((place, index) => body.append(placeRow(place, index)));
  const readLimits = () => change({
    limits: [...body.querySelectorAll("input")].map((input) => limitIn(input) ?? limitIn(byId("limit"))),
  });
  byId("occupancy").addEventListener("input", readLimits);
  readLimits();
  const charts = [new Chart(byId("place-chart"), 210), new Chart(byId("chance-chart"), 110)];
  watch(["place", "limits", "horizon"], () => showPlace(...charts));
  if (byId("place-horizon")) {
    watch(["horizon"], () => setText(byId("place-horizon"), `In ${data.horizons[Math.max(state.horizon, 0)]}`));
  }
}
