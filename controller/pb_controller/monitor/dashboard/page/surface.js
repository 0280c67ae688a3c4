// A canvas that is sharp on any screen, and drawn at most once a frame.

export class Surface {
  #pending = false;

  constructor(canvas) {
    this.canvas = canvas;
    this.pen = canvas.getContext("2d");
    new ResizeObserver(() => this.redraw()).observe(canvas);
  }

  get width() { return this.canvas.clientWidth; }
  get height() { return this.canvas.clientHeight; }

  colour(name) {
    return getComputedStyle(this.canvas).getPropertyValue(`--${name}`).trim();
  }

  redraw() {
    if (this.#pending) return;
    this.#pending = true;
    requestAnimationFrame(() => {
      this.#pending = false;
      const { canvas, pen, width, height } = this;
      const [across, down] = [width, height].map((side) => Math.round(side * devicePixelRatio));
      if (canvas.width !== across || canvas.height !== down) [canvas.width, canvas.height] = [across, down];
      pen.reset();
      pen.scale(devicePixelRatio, devicePixelRatio);
      pen.font = "11px system-ui, 'Liberation Sans', sans-serif";
      if (width && height) this.draw(pen, width, height);
    });
  }

  line(...points) {
    this.pen.beginPath();
    for (const [x, y] of points) this.pen.lineTo(x, y);
    this.pen.stroke();
  }
}

/** The least of 1, 2 or 5 times a power of ten that is at least `value`. */
export function roundUp(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * ([1, 2, 5].find((step) => step * decade >= value) ?? 10);
}

export const figure = (value) =>
  value.toLocaleString("en", value >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 });

export const clock = (unixS) => new Date(unixS * 1000).toLocaleTimeString([], { hourCycle: "h23" });
