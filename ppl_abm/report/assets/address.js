// The view is kept in the address, so that a reload or a link shows the same.

const BURST = 20; // browsers refuse more than a few changes of address a second, beyond a burst
const PAUSE = 400; // milliseconds

function startAddress(view) {
  const names = { person: people.ids, place: places.map(({ name }) => name), gate: data.flows?.gates.map(({ name }) => name) ?? [] };
  const own = [...byId("places").querySelectorAll("input")].map((input, i) => [`limit.${names.place[i]}`, input]);
  const controls = [...[...document.querySelectorAll("#limit, #horizon, [type=checkbox]")].map((each) => [each.id, each]), ...own];
  const valueOf = (control) => String(control.type === "checkbox" ? control.checked : control.value);
  const current = () => new Map([
    ["time", String(now())],
    ...Object.entries(names).map(([part, all]) => [part, all[state[part]] ?? ""]),
    ...controls.map(([key, control]) => [key, valueOf(control)]),
    ["map", view?.zoom > 1 ? [view.zoom, ...view.centre].map((value) => value.toFixed(2)).join("_") : ""],
  ]);
  const usual = current();

  function read() {
    const asked = new Map([...usual, ...new URLSearchParams(location.hash.slice(1))]);
    for (const [key, control] of controls.filter(([key, control]) => valueOf(control) !== asked.get(key))) {
      if (control.type === "checkbox") control.checked = asked.get(key) === "true";
      else control.value = asked.get(key);
      if (control.selectedIndex < 0) control.value = usual.get(key);
      for (const type of ["input", "change"]) control.dispatchEvent(new Event(type, { bubbles: true }));
    }
    const [zoom, ...centre] = asked.get("map").split("_").map(Number);
    if (view) {
      Object.assign(view, centre.length === 2 && [zoom, ...centre].every(Number.isFinite) ? { zoom, centre } : { zoom: 1 });
      view.move(0, 0);
    }
    const [person, place, gate] = Object.entries(names).map(([part, all]) => all.indexOf(asked.get(part)));
    const time = [asked, usual].map((each) => parseFloat(each.get("time"))).find(Number.isFinite);
    goTo(clamp(time, times[0], times.at(-1)), { person: person < 0 ? null : person, place: Math.max(place, 0), gate: Math.max(gate, 0) });
  }

  let [free, timer] = [-Infinity, null];
  function write() {
    clearTimeout(timer);
    free = Math.max(free, performance.now() - BURST * PAUSE);
    if (free > performance.now()) return void (timer = setTimeout(write, free - performance.now()));
    const hash = String(new URLSearchParams([...current()].filter(([key, value]) => value !== usual.get(key))));
    if (hash === location.hash.slice(1)) return;
    free += PAUSE;
    history.replaceState(null, "", `#${hash}`);
  }

  // A link to a section has no view in it.
  const follow = () => (byId(location.hash.slice(1)) ? setTimeout(write, PAUSE) : read());
  if (location.hash) follow();
  addEventListener("hashchange", follow);
  document.addEventListener("change", write);
  watchers.push({ names: ["frame", "person", "place", "gate", "limits"], redraw: write });
  if (view) view.moved = write;
}
