// The map's canvas: which part of the site it shows, and how the reader moves that.

const PADDING = 26; // pixels round the site, for labels
const DRAG = 5; // pixels that a press may move and still be a click
const MOST_ZOOM = 64;

class Viewport {
  /** `redraw()` follows every change of view, and `pick(x, y)` a click at those pixels. */
  constructor(canvas, bounds, redraw, pick) {
    Object.assign(this, { canvas, redraw, zoom: 1, pen: canvas.getContext("2d") });
    this.cover(bounds);
    new ResizeObserver(redraw).observe(canvas);
    this.listenToPointer(pick);
    this.listenToKeys();
  }

  cover([left, bottom, right, top]) {
    this.extent = [right - left, top - bottom];
    this.middle = [(left + right) / 2, (bottom + top) / 2];
    if (this.zoom === 1) this.centre = this.middle;
    this.canvas.style.aspectRatio = this.extent[0] / this.extent[1];
  }

  /** Clears the canvas, at the screen's resolution. */
  clear() {
    const { canvas, pen } = this;
    [this.width, this.height] = [canvas.clientWidth, canvas.clientHeight];
    const size = [this.width, this.height].map((side) => Math.round(side * devicePixelRatio));
    if (canvas.width !== size[0] || canvas.height !== size[1]) [canvas.width, canvas.height] = size;
    pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    pen.clearRect(0, 0, this.width, this.height);
    const room = [this.width, this.height].map((side) => Math.max(side - 2 * PADDING, 1));
    this.scale = this.zoom * Math.min(room[0] / this.extent[0], room[1] / this.extent[1]);
  }

  /** Pixels. The canvas's own transform is too coarse for map coordinates in the millions. */
  at(x, y) {
    return [
      this.width / 2 + (x - this.centre[0]) * this.scale,
      this.height / 2 - (y - this.centre[1]) * this.scale,
    ];
  }

  move(right, down, factor = 1) {
    this.zoom = clamp(this.zoom * factor, 1, MOST_ZOOM);
    this.centre = [right, -down].map((pixels, axis) => {
      const reach = (this.extent[axis] / 2) * (1 - 1 / this.zoom);
      const wanted = this.centre[axis] + pixels / this.scale;
      return clamp(wanted, this.middle[axis] - reach, this.middle[axis] + reach);
    });
    // Until the map is zoomed, a finger on it scrolls the page.
    this.canvas.style.touchAction = this.zoom > 1 ? "none" : "auto";
    this.redraw();
    this.moved?.();
  }

  listenToPointer(pick) {
    const { canvas } = this;
    let press = null;
    canvas.addEventListener("pointerdown", (event) => {
      press = { x: event.clientX, y: event.clientY, moved: 0 };
      canvas.setPointerCapture(event.pointerId);
    });
    canvas.addEventListener("pointermove", (event) => {
      if (!press) return;
      const [right, down] = [press.x - event.clientX, press.y - event.clientY];
      press = { x: event.clientX, y: event.clientY, moved: press.moved + Math.hypot(right, down) };
      this.move(right, down);
    });
    canvas.addEventListener("pointerup", (event) => {
      if (press?.moved < DRAG) pick(event.offsetX, event.offsetY);
      press = null;
    });
    canvas.addEventListener("pointercancel", () => (press = null));
  }

  listenToKeys() {
    const moves = {
      ArrowLeft: [-40, 0], ArrowRight: [40, 0], ArrowUp: [0, -40], ArrowDown: [0, 40],
      "+": [0, 0, 1.5], "=": [0, 0, 1.5], "-": [0, 0, 1 / 1.5],
    };
    this.canvas.addEventListener("keydown", (event) => {
      if (!Object.hasOwn(moves, event.key) || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      this.move(...moves[event.key]);
    });
    for (const [id, factor] of [["zoom-in", 1.5], ["zoom-out", 1 / 1.5], ["zoom-all", 0]]) {
      byId(id).addEventListener("click", () => this.move(0, 0, factor));
    }
  }

  /** Fills and strokes whatever `trace` adds to a new path. */
  paint({ fill, opacity = 1, line, width = 1, dash = [] }, trace) {
    const { pen } = this;
    pen.beginPath();
    trace(pen);
    if (fill) {
      Object.assign(pen, { fillStyle: fill, globalAlpha: opacity });
      pen.fill();
    }
    Object.assign(pen, { strokeStyle: line, lineWidth: width, globalAlpha: fill ? 1 : opacity });
    pen.setLineDash(dash);
    if (line) pen.stroke();
    pen.globalAlpha = 1;
  }

  lines(paths, style) {
    this.paint(style, (pen) => {
      for (const path of paths) path.forEach((point, i) => pen[i ? "lineTo" : "moveTo"](...this.at(...point)));
    });
  }

  polygon(ring, style) {
    this.lines([[...ring, ring[0]]], style);
  }

  /** The radius is in pixels. */
  disc(point, radius, style) {
    this.paint(style, (pen) => pen.arc(...this.at(...point), radius, 0, 2 * Math.PI));
  }

  /** A regular polygon with a radius in pixels. */
  marker(point, corners, radius, turn, style) {
    const [x, y] = this.at(...point);
    this.paint(style, (pen) => {
      for (const angle of range(0, corners).map((i) => turn + (2 * Math.PI * i) / corners)) {
        pen.lineTo(x + radius * Math.sin(angle), y - radius * Math.cos(angle));
      }
      pen.closePath();
    });
  }

  ellipse({ x, y, major, minor, angle }, row, style) {
    const radii = [major[row] * this.scale, minor[row] * this.scale];
    const turn = (-angle[row] * Math.PI) / 180;
    this.paint(style, (pen) => pen.ellipse(...this.at(x[row], y[row]), ...radii, turn, 0, 2 * Math.PI));
  }

  /** Text centred on pixels. It is left out if it would cover any of `taken`, which it then joins. */
  label(text, [x, y], taken, bold = false) {
    const { pen } = this;
    if (x < -PADDING || x > this.width + PADDING) return;
    pen.font = `${bold ? 700 : 400} 12px system-ui, sans-serif`;
    const half = Math.min(pen.measureText(text).width / 2 + 2, this.width / 2);
    const middle = clamp(x, half, this.width - half);
    if (taken.some((box) => Math.abs(box.x - middle) < box.half + half && Math.abs(box.y - y) < 13)) return;
    taken.push({ x: middle, y, half });
    Object.assign(pen, { textAlign: "center", textBaseline: "middle", lineJoin: "round" });
    Object.assign(pen, { strokeStyle: "white", lineWidth: 3, fillStyle: colours.ink });
    pen.setLineDash([]);
    pen.strokeText(text, middle, y);
    pen.fillText(text, middle, y);
  }
}
