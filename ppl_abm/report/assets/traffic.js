// Flows and queues at the gates, and each place's level of service.

const FLOW_SECONDS = 30;
const [FLOW_SCALE, FLOW_UNIT] = data.inSteps ? [1, "/step"] : [60, "/min"];
const isReplay = Boolean(byId("player"));

function fillTable(id, titles, rows) {
  const shown = titles.flatMap((title, column) => (title ? [column] : []));
  byId(id).tHead.rows[0].replaceChildren(...shown.map((column) => html("th", { scope: "col" }, titles[column])));
  byId(id).tBodies[0].replaceChildren(...rows.map((cells) => html("tr", {}, ...shown.map((column) => cells[column]))));
  byId(`${id}-section`).hidden = !rows.length;
}

function flowNow(flow) {
  const last = flow ? lastAtMost(flow.time, now()) : -1;
  if (last < 0) return "–";
  const lately = flow.mean.slice(lastAtMost(flow.time, flow.time[last] - FLOW_SECONDS + 1e-3) + 1, last + 1);
  return tenths((FLOW_SCALE * lately.reduce((a, b) => a + b)) / lately.length);
}

function queueNow(queue) {
  const row = queue ? lastAtMost(queue.time, now()) : -1;
  if (row < 0) return ["–", "–"];
  if (queue.wait[row] === null) return [`${queue.people[row]}`, "unknown"];
  return [`${queue.people[row]}`, queue.people[row] ? `${queue.wait[row]} s\n(${queue.low[row]}–${queue.high[row]})` : "none"];
}

function trafficRow({ name, queue, ...flows }) {
  const cells = range(0, 5).map(() => html("td"));
  const longest = queue ? largest(queue.wait) : 0;
  cells[4].append(longest > 0 ? leadingTo(queue.time[queue.wait.indexOf(longest)], `${longest} s`) : "–");
  const show = (gate) => [flowNow(gate.in), flowNow(gate.out), ...queueNow(gate.queue)].forEach((text, i) => setText(cells[i], text));
  return { cells: [html("th", { scope: "row" }, name), ...cells], show };
}

function startTraffic() {
  let [names, rows] = [null, []];
  watch(["frame"], () => {
    const queues = data.traffic.some((gate) => gate.queue);
    // A live run's gates appear as their first rows come.
    if (names !== (names = JSON.stringify([queues, data.traffic.map((gate) => gate.name)]))) {
      rows = data.traffic.map(trafficRow);
      const titles = ["Gate", `In\n${FLOW_UNIT}`, `Out\n${FLOW_UNIT}`, queues && "Queue", queues && "Wait", queues && isReplay && "Longest"];
      fillTable("traffic", titles, rows.map((row) => row.cells));
    }
    rows.forEach((row, index) => row.show(data.traffic[index]));
  });
}

function startService() {
  const { areas, limits } = data.service;
  const named = new Map(places.map((place) => [place.name, place]));
  const rows = areas.filter(([name]) => named.has(name)).map(([name, area]) => {
    const [place, cells] = [named.get(name), range(0, 3).map(() => html("td"))];
    const level = (people) => "ABCDEF"[limits[byId("service-use").value].filter((most) => people / area > most).length];
    watch(["frame", "use"], () => {
      const people = place.mean[rowNow(place)];
      setText(cells[0], (people / area).toFixed(2));
      setText(cells[1], level(people));
      cells[1].classList.toggle("likely", level(people) > "D");
    });
    watch(["use"], () => {
      const most = largest(place.mean);
      cells[2].replaceChildren(leadingTo(place.time[place.mean.indexOf(most)], level(most)));
    });
    return [html("th", { scope: "row" }, name), ...cells];
  });
  fillTable("service", ["Place", "People a m²", "Level", isReplay && "Worst"], rows);
  byId("service-use").addEventListener("change", () => change({ use: byId("service-use").value }));
}
