// The flow at each gate.

function gateRow(gate, index) {
  const [heading, soFar] = [html("td"), html("td")];
  watch(["frame"], () => {
    if (gate.heading) setText(heading, tenths(gate.heading[state.frame]));
    setText(soFar, tenths(gate.left[state.frame]));
  });
  const most = largest(gate.leaving);
  const start = Math.max(data.flows.starts[gate.leaving.indexOf(most)], times[0]);
  return html("tr", {}, chooser(gate.name, "gate", index), ...(gate.heading ? [heading] : []), soFar,
    html("td", {}, tenths(gate.left.at(-1))), html("td", {}, leadingTo(start, tenths(most), { gate: index })));
}

function startGates() {
  const { gates, starts, width } = data.flows;
  gates.forEach((gate, index) => byId("gates").tBodies[0].append(gateRow(gate, index)));
  const leaving = new Chart(byId("leaving-chart"), 160);
  const heading = byId("heading-chart") && new Chart(byId("heading-chart"), 130);
  const span = [starts[0], starts.at(-1) + width];
  watch(["gate"], () => {
    const gate = gates[state.gate];
    byId("gate-title").textContent = gate.name;
    const bars = { kind: "bars", time: starts, value: gate.leaving, width, colour: colours.gate };
    leaving.show({ label: `People leaving by ${gate.name}`, span, layers: [bars] });
    const line = { kind: "line", time: times, value: gate.heading, colour: colours.estimate };
    heading?.show({ label: `People heading for ${gate.name}`, span, layers: [line] });
  });
}
