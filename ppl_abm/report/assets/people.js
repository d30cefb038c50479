// The panel for one person. `data.people` has a row for each person and frame, sorted in that order.

const { people } = data;
const personOfRow = new Uint32Array(people.frame.length);
const rowsAtFrame = times.map(() => []);
people.ids.forEach((_, who) => personOfRow.fill(who, people.start[who], people.start[who + 1]));
people.frame.forEach((frame, row) => rowsAtFrame[frame].push(row));

const rowsOf = (who) => range(people.start[who], people.start[who + 1]);

/** The chosen person's row in this frame, if they are there. */
const chosenRow = () => rowsAtFrame[state.frame].find((row) => personOfRow[row] === state.person);

/** A person's leading options for `exit` or `behaviour`, each with its chance at any row. */
function optionsOf(choice, who) {
  const { names, leading, permille } = people.choices[choice] ?? { leading: [] };
  return (leading[who] ?? []).filter((option) => option >= 0).map((option, rank) => ({
    name: names[option],
    // There are few behaviours, so each can keep its colour from one person to the next.
    colour: colours.options[names.length <= colours.options.length ? option : rank],
    chance: (row) => permille[rank][row] / 1000,
  }));
}

function choiceView(choice, title) {
  const [heading, host, list] = [html("h4", {}, title), html("div"), html("ul", { class: "options" })];
  const view = html("div", { id: `person-${choice}` }, heading, host, list);
  byId("person-choices").append(view);
  const chart = new Chart(host, 120);
  let options = [];

  watch(["person"], () => {
    options = state.person === null ? [] : optionsOf(choice, state.person);
    view.hidden = !options.length;
    if (view.hidden) return chart.show(null);
    const named = [...options];
    const rest = (row) => Math.max(0, named.reduce((left, each) => left - each.chance(row), 1));
    const rows = rowsOf(state.person);
    if (largest(rows.map(rest)) >= 0.01) options.push({ name: "others", colour: colours.others, chance: rest });
    const time = rows.map((row) => times[people.frame[row]]);
    let top = rows.map(() => 0);
    const layers = options.map(({ colour, chance }) => {
      const low = top;
      top = rows.map((row, i) => low[i] + chance(row));
      return { kind: "band", time, low, value: top, colour };
    });
    chart.show({ label: title, layers, isChance: true, span: [time[0], time.at(-1)] });
  });
  watch(["person", "frame"], () => {
    const row = chosenRow();
    list.replaceChildren(...options.map(({ name, colour, chance }) => html("li", {},
      html("i", { class: "key", style: `background: ${colour}` }),
      html("span", {}, name),
      html("b", {}, row === undefined ? "" : percent(chance(row))))));
  });
}

function personStatus() {
  if (state.person === null) {
    return "Click someone on the map, type an id, or step through those present with ‹ and ›.";
  }
  const [first, last] = [people.start[state.person], people.start[state.person + 1] - 1];
  const [from, to] = [first, last].map((row) => timeText(times[people.frame[row]]));
  const row = chosenRow();
  const here = row === undefined
    ? "Not present now."
    : `${people.inferred[row] ? "Unseen, and inferred to be" : "Now"} at (${people.x[row]}, ${people.y[row]}); chance present ${percent(people.present[row])}.`;
  return `Followed from ${from} to ${to}. ${here}`;
}

function startPersonPanel() {
  const input = byId("find-id");
  input.addEventListener("input", () => input.setCustomValidity(""));
  watch(["person"], () => {
    input.value = people.ids[state.person] ?? "";
    input.setCustomValidity("");
  });
  byId("find").addEventListener("submit", (event) => {
    event.preventDefault();
    const person = people.ids.indexOf(input.value.trim());
    if (person < 0) {
      input.setCustomValidity("Nobody in the replay has this id.");
      return input.reportValidity();
    }
    change({ person });
    const rows = rowsOf(person);
    if (chosenRow() === undefined) change({ frame: people.frame[rows[rows.length >> 1]] });
  });
  for (const [id, step] of [["previous", -1], ["next", 1]]) {
    byId(id).addEventListener("click", () => {
      const present = rowsAtFrame[state.frame].map((row) => personOfRow[row]);
      const at = present.indexOf(state.person);
      if (present.length) change({ person: present.at((at < 0 && step < 0 ? -1 : at + step) % present.length) });
    });
  }
  watch(["person", "frame"], () => {
    const count = rowsAtFrame[state.frame].length;
    const crowd = `${count} ${count === 1 ? "person" : "people"} followed now`;
    const title = byId("person-title");
    // Only a chosen person is announced; the count changes too often.
    title.setAttribute("aria-live", state.person === null ? "off" : "polite");
    setText(title, state.person === null ? crowd : `Person ${people.ids[state.person]}`);
    setText(byId("person-status"), personStatus());
  });
  choiceView("exit", "Chance of each exit");
  choiceView("behaviour", "Chance of each behaviour");
}
