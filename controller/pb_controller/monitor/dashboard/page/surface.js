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
      const across = Math.round(width * devicePixelRatio);
      const down = Math.round(height * devicePixelRatio);
      if (canvas.width !== across || canvas.height !== down) Object.assign(canvas, { width: across, height: down });
      pen.reset();
      pen.scale(devicePixelRatio, devicePixelRatio);
      pen.font = "11px system-ui, 'Liberation Sans', sans-serif";
      if (width && height) this.draw(pen, width, height);
    });
  }

  /** Set several of the pen's properties. */
  style(properties) {
    Object.assign(this.pen, properties);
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

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** From "#rrggbb". */
export const rgb = (hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
