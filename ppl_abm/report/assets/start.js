// Starts whichever views the run has.

function startTraces() {
  document.querySelectorAll(".trace").forEach((host, index) => {
    const { name, time, value, reference } = data.traces[index];
    const layers = [{ kind: "line", time, value, colour: colours.estimate }];
    if (reference !== null) layers.push({ kind: "level", value: [reference], colour: colours.wall });
    new Chart(host, 100).show({ label: name, layers });
  });
}

startPlayer();
startPlaces();
if (sources.length) startSources(false);
const mapView = byId("map") && startMap();
if (byId("person")) startPersonPanel();
if (byId("gates")) startGates();
startTraffic();
startService();
startTraces();
for (const said of document.querySelectorAll(".approximation")) setText(said, onTheClock(said.textContent));
addFact("Last reading", timeText(times.at(-1)));
startAddress(mapView);
byId("loading").remove();
