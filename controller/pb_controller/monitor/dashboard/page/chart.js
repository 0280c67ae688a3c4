// One figure over time. Where samples are missing, so is the line.

import { clock, figure } from "./format.js";
import { Surface, roundUp } from "./surface.js";

const LEFT_PX = 44;
const TOP_PX = 8;
const BOTTOM_PX = 18;
// The line breaks where this many steps have no sample; at high speed, only after this long.
const GAP_STEPS = 3;
const LEAST_GAP_S = 3;
const LEAST_SHOWN_STEPS = 10;

export class Chart extends Surface {
  #series = { points: [] };
  #pointerX = null;

  constructor(canvas) {
    super(canvas);
    canvas.onpointermove = (event) => this.#point(event.offsetX);
    canvas.onpointerleave = () => this.#point(null);
  }

  /**
   * `points` are [Unix time, value], about `stepS` apart, and are drawn in the colour `hue`.
   * Optional: `mark`, a named level; `outages`, [from, to] times; `empty`, text for no points.
   */
  show(series) {
    this.#series = series;
    this.canvas.dataset.points = series.points.length;
    this.redraw();
  }

  draw(pen, width, height) {
    const { points, stepS, mark, outages = [], empty = "" } = this.#series;
    if (!points.length) {
      this.style({ fillStyle: this.colour("soft"), textAlign: "center" });
      pen.fillText(empty, width / 2, height / 2);
      return;
    }
    const highest = Math.max(mark?.value ?? 0, ...points.map(([, value]) => value)) || 1;
    const step = roundUp(highest / 4);
    const top = step * Math.ceil(highest / step);
    const last = points.at(-1)[0];
    const first = Math.min(points[0][0], last - LEAST_SHOWN_STEPS * (stepS || 1));
    const x = (time) => LEFT_PX + ((time - first) / (last - first)) * (width - LEFT_PX - 4);
    const y = (value) => TOP_PX + (1 - value / top) * (height - TOP_PX - BOTTOM_PX);

    pen.fillStyle = `${this.colour("alarm")}30`;
    for (const [from, to] of outages.filter(([, to]) => to > first)) {
      const left = x(Math.max(from, first));
      pen.fillRect(left, y(top), Math.max(x(to) - left, 1), y(0) - y(top));
    }
    this.style({ strokeStyle: this.colour("grid"), fillStyle: this.colour("soft"), textAlign: "right" });
    for (let level = 0; level < top + step / 2; level += step) {
      this.line([LEFT_PX, y(level)], [width, y(level)]);
      const label = level.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });
      pen.fillText(label, LEFT_PX - 6, y(level) + 4);
    }
    pen.fillText(clock(last), width, height - 3);
    pen.textAlign = "left";
    pen.fillText(clock(first), LEFT_PX, height - 3);
    if (mark) this.#drawMark(mark.name, y(mark.value));
    this.#drawLine(x, y);
    this.#drawCursor(x, y);
  }

  #point(x) {
    this.#pointerX = x;
    this.redraw();
  }

  #drawMark(name, y) {
    this.pen.strokeStyle = this.colour("soft");
    this.pen.setLineDash([4, 4]);
    this.line([LEFT_PX, y], [this.width, y]);
    this.pen.setLineDash([]);
    this.pen.fillText(name, LEFT_PX + 4, y + 12);
  }

  #drawLine(x, y) {
    const pen = this.pen;
    const colour = this.colour(this.#series.hue);
    this.style({ strokeStyle: colour, fillStyle: colour, lineWidth: 1.6, lineJoin: "round", lineCap: "round" });
    for (const run of this.#runs()) {
      // The first point comes twice, so that a lone sample shows as a dot.
      this.line(...[run[0], ...run].map(([time, value], n) => [x(time) - (n ? 0 : 0.1), y(value)]));
      pen.lineTo(x(run.at(-1)[0]), y(0));
      pen.lineTo(x(run[0][0]), y(0));
      pen.globalAlpha = 0.1;
      pen.fill();
      pen.globalAlpha = 1;
    }
  }

  #drawCursor(x, y) {
    const { pen, width, height } = this;
    const points = this.#series.points;
    const [time, value] = points.find(([at]) => x(at) >= (this.#pointerX ?? width)) ?? points.at(-1);
    pen.beginPath();
    pen.arc(x(time), y(value), 3, 0, 2 * Math.PI);
    pen.fill();
    if (this.#pointerX === null) return;
    this.style({ fillStyle: this.colour("ink"), textAlign: "center" });
    pen.fillText(`${figure(value)} at ${clock(time)}`, (LEFT_PX + width) / 2, height - 3);
  }

  /** The points, split at each gap. A point may carry a step of its own as a third number. */
  #runs() {
    const runs = [];
    this.#series.points.forEach((point, n, all) => {
      const gapS = Math.max(GAP_STEPS * (point[2] ?? this.#series.stepS), LEAST_GAP_S);
      if (!n || point[0] - all[n - 1][0] > gapS) runs.push([]);
      runs.at(-1).push(point);
    });
    return runs;
  }
}
