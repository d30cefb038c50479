// A chart against time, with a cursor at the replay's time. A click moves the replay there.

const MARGIN = { left: 40, right: 12, top: 8, bottom: 22 };
const CLOCK_STEPS = [1, 5, 15, 30, 60, 300, 900, 1800, 3600, 10800, 21600, 43200, 86400];
const DAY = 86400;
const GAP = 20; // usual steps with no value, beyond which a line is broken

class Chart {
  constructor(host, height) {
    Object.assign(this, { host, height, width: 0, content: null });
    new ResizeObserver(() => host.clientWidth !== this.width && this.draw()).observe(host);
    host.addEventListener("click", (event) => {
      if (!this.content) return;
      const along = event.clientX - host.getBoundingClientRect().left - MARGIN.left;
      const [start, stop] = this.span;
      seek(start + ((stop - start) * along) / (this.width - MARGIN.left - MARGIN.right));
    });
    watch(["frame"], () => this.moveCursor());
  }

  /**
   * `content` is null, or has a `label`, `layers`, and maybe a `span` of time and `isChance`.
   * A layer has a `kind` (a key of MARKS), `time`, `value`, `colour`, and for a band `low`.
   */
  show(content) {
    this.content = content;
    this.draw();
  }

  draw() {
    this.width = this.host.clientWidth;
    if (!this.content) return this.host.replaceChildren();
    const { label, layers, isChance, span = [times[0], times.at(-1)] } = this.content;
    this.span = span[0] < span[1] ? span : [span[0] - 1, span[1] + 1];
    const ticks = isChance ? [0, 0.5, 1] : valueTicks(layers, this.height);
    const [right, bottom] = [this.width - MARGIN.right, this.height - MARGIN.bottom];
    const x = (this.x = scale(this.span, [MARGIN.left, right]));
    const y = scale([ticks[0], ticks.at(-1)], [bottom, MARGIN.top]);
    const grid = ticks.flatMap((tick) => [
      svg("path", { class: "grid", d: `M${MARGIN.left},${y(tick)}H${right}` }),
      svg("text", { x: MARGIN.left - 5, y: y(tick) + 4, "text-anchor": "end" },
        isChance ? `${100 * tick}%` : shortNumber(tick)),
    ]);
    const labels = timeTicks(this.span, this.width).map(([time, text]) => {
      const anchor = x(time) > this.width - 3.5 * text.length ? "end" : "middle";
      return svg("text", { x: x(time), y: this.height - 6, "text-anchor": anchor }, text);
    });
    // An inner viewport cuts off whatever lies outside the span.
    const [left, width] = [MARGIN.left - 2, Math.max(right - MARGIN.left + 4, 1)];
    const marks = svg("svg", { x: left, width, viewBox: `${left} 0 ${width} ${this.height}` },
      ...layers.map((layer) => svg("path", MARKS[layer.kind](layer, x, y))));
    this.cursor = svg("path", { class: "cursor", d: `M0,${MARGIN.top}V${bottom}` });
    const size = { width: this.width, height: this.height };
    this.host.replaceChildren(svg("svg", { class: "chart", role: "img", "aria-label": label, ...size },
      ...grid, ...labels, marks, this.cursor));
    this.moveCursor();
  }

  moveCursor() {
    if (!this.content) return;
    const within = this.span[0] <= now() && now() <= this.span[1];
    this.cursor.setAttribute("transform", `translate(${within ? this.x(now()) : -9})`);
  }
}

const scale = ([a, b], [c, d]) => (value) =>
  Math.round(10 * (c + ((value - a) * (d - c)) / (b - a))) / 10;

const stroke = (colour, width) => ({
  fill: "none",
  stroke: colour,
  "stroke-width": width,
  "stroke-linecap": "round",
  "stroke-linejoin": "round",
});

const MARKS = {
  line({ time, value, colour }, x, y) {
    const path = (run) => `M${run.map((i) => `${x(time[i])},${y(value[i])}`).join("L")}h0`;
    return { d: unbroken(time, value).map(path).join(""), ...stroke(colour, 1.5) };
  },
  band({ time, low, value, colour, opacity = 1 }, x, y) {
    const edge = (run, values) => run.map((i) => `${x(time[i])},${y(values[i])}`).join("L");
    const path = (run) => `M${edge(run, value)}L${edge(run.toReversed(), low)}Z`;
    const d = unbroken(time, value).map(path).join("");
    return { d, ...stroke(colour, 0.5), fill: colour, opacity };
  },
  dots({ time, value, colour }, x, y) {
    const d = time.map((t, i) => `M${x(t)},${y(value[i])}h0`).join("");
    return { d, ...stroke(colour, time.length > 200 ? 2 : 4) };
  },
  bars({ time, value, width, colour }, x, y) {
    const bar = (t, i) => `M${x(t)},${y(0)}V${y(value[i])}H${x(t + 0.9 * width)}V${y(0)}Z`;
    return { d: time.map(bar).join(""), fill: colour };
  },
  level({ value, colour }, x, y) {
    return { d: `M0,${y(value[0])}H9999`, ...stroke(colour, 1.5), "stroke-dasharray": "5 4" };
  },
};

/** The indices of each stretch that has values and no long gap. */
function unbroken(time, value) {
  const steps = time.slice(1).map((t, i) => t - time[i]).sort((a, b) => a - b);
  const longest = GAP * steps[steps.length >> 1];
  const runs = [];
  time.forEach((t, i) => {
    if (value[i] === null) return;
    if (i === 0 || value[i - 1] === null || t - time[i - 1] > longest) runs.push([]);
    runs.at(-1).push(i);
  });
  return runs;
}

function valueTicks(layers, height) {
  const low = Math.min(0, ...layers.map((layer) => smallest(layer.value)));
  const high = Math.max(0, ...layers.map((layer) => largest(layer.value))) || (low ? 0 : 1);
  const step = roundStep((high - low) / (height > 150 ? 5 : 3));
  return range(Math.floor(low / step), Math.ceil(high / step) + 1).map((i) => i * step);
}

const shortNumber = (value) =>
  value.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });

/** Pairs of a time and its label. */
function timeTicks([start, stop], width) {
  const rough = (stop - start) / Math.max(2, Math.floor(width / (stop > 1e6 ? 120 : 75)));
  const multiples = (step, from, to) => range(Math.ceil(from / step), Math.floor(to / step) + 1).map((i) => i * step);
  if (!clock) return multiples(roundStep(rough), start, stop).map((time) => [time, plain(time) + (data.inSteps ? "" : " s")]);
  const step = CLOCK_STEPS.find((each) => each >= rough) ?? DAY * roundStep(rough / DAY);
  const part = step >= DAY ? [0, 10] : [11, step >= 60 ? 16 : 19];
  // Ticks are round on the site's clock, under each offset that it has had.
  const shift = (time) => Math.round(1000 * (wallTime(time) - time)) / 1000;
  const shifts = new Set(range(0, 9).map((i) => shift(start + (i * (stop - start)) / 8)));
  const ticks = [...shifts].flatMap((by) =>
    multiples(step, start + by, stop + by).map((wall) => wall - by).filter((time) => shift(time) === by));
  return ticks.sort((a, b) => a - b).filter((time, i) => !(time - ticks[i - 1] < 0.7 * step))
    .map((time) => [time, clockText(time).slice(...part)]);
}
