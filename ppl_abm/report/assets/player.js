// Play, pause and the time slider. Playing goes frame by frame, so a gap in the readings is skipped.

const SPEEDS = [0.25, 1, 2, 5, 10, 30, 60, 300, 1800, 3600, 21600, 86400, 604800];
const USUAL_RATE = 4; // frames a second

function startPlayer() {
  const [play, slider, speed, readout] = ["play", "time", "speed", "clock"].map(byId);
  const last = times.length - 1;
  let request = null;

  const offered = SPEEDS.filter((each) => each / data.step >= 0.5 && each / data.step <= 250);
  for (const each of offered.length ? offered : [USUAL_RATE * data.step]) {
    const text = data.inSteps ? `${each} steps/s` : `${each.toLocaleString("en")}×`;
    speed.append(html("option", { value: each }, text));
  }
  const usual = offered.findIndex((each) => each >= 1 && each / data.step >= USUAL_RATE);
  speed.selectedIndex = Math.max(usual, 0);

  function pause() {
    cancelAnimationFrame(request);
    request = null;
    play.textContent = "Play";
  }

  function advance(before, owed) {
    request = requestAnimationFrame(() => {
      const instant = performance.now();
      // A hidden tab gets no frames, and must not leap ahead when it is shown again.
      const due = owed + (Math.min((instant - before) / 1000, 0.5) * speed.value) / data.step;
      if (due >= 1) change({ frame: Math.min(state.frame + Math.floor(due), last) });
      if (state.frame === last) pause();
      else advance(instant, due % 1);
    });
  }

  play.addEventListener("click", () => {
    if (request !== null) return pause();
    if (state.frame === last) change({ frame: 0 });
    play.textContent = "Pause";
    advance(performance.now(), 0);
  });
  slider.max = last;
  slider.addEventListener("input", () => change({ frame: slider.valueAsNumber }));
  readout.style.minWidth = `${timeText(times[last]).length}ch`;
  watch(["frame"], () => {
    slider.value = state.frame;
    slider.setAttribute("aria-valuetext", timeText(now()));
    readout.textContent = timeText(now());
  });
}
