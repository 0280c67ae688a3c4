// One figure over time. Where slots are missing, so is the line.

import { Surface, clock, figure, roundUp } from "./surface.js";

const LEFT = 44, TOP = 8, BOTTOM = 18, GAP_SLOTS = 3, LEAST_GAP_S = 3;

export class Chart extends Surface {
  #points = [];
  #pointerX = null;

  constructor(canvas, hue) {
    super(canvas);
    this.hue = hue;
    canvas.onpointermove = (event) => { this.#pointerX = event.offsetX; this.redraw(); };
    canvas.onpointerleave = () => { this.#pointerX = null; this.redraw(); };
  }

  /** `points` are [Unix time, value]; `mark` is a named level to show with them. */
  show(points, slotS, mark) {
    [this.#points, this.slotS, this.mark] = [points, slotS, mark];
    this.redraw();
  }

  draw(pen, width, height) {
    const points = this.#points;
    if (!points.length) return;
    const highest = Math.max(this.mark.value, ...points.map(([, value]) => value)) || 1;
    const step = roundUp(highest / 4), top = step * Math.ceil(highest / step);
    const last = points.at(-1)[0], first = Math.min(points[0][0], last - 10 * (this.slotS || 1));
    const x = (time) => LEFT + ((time - first) / (last - first)) * (width - LEFT - 4);
    const y = (value) => TOP + (1 - value / top) * (height - TOP - BOTTOM);

    [pen.strokeStyle, pen.fillStyle, pen.textAlign] = [this.colour("grid"), this.colour("soft"), "right"];
    for (let level = 0; level < top + step / 2; level += step) {
      this.line([LEFT, y(level)], [width, y(level)]);
      pen.fillText(level.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 }), LEFT - 6, y(level) + 4);
    }
    pen.fillText(clock(last), width, height - 3);
    pen.textAlign = "left";
    pen.fillText(clock(first), LEFT, height - 3);
    pen.strokeStyle = this.colour("soft");
    pen.setLineDash([4, 4]);
    this.line([LEFT, y(this.mark.value)], [width, y(this.mark.value)]);
    pen.setLineDash([]);
    pen.fillText(this.mark.name, LEFT + 4, y(this.mark.value) + 12);

    pen.strokeStyle = pen.fillStyle = this.colour(this.hue);
    [pen.lineWidth, pen.lineJoin] = [1.6, "round"];
    for (const run of this.#runs()) {
      this.line(...run.map(([time, value]) => [x(time), y(value)]));
      pen.lineTo(x(run.at(-1)[0]), y(0));
      pen.lineTo(x(run[0][0]), y(0));
      pen.globalAlpha = 0.1;
      pen.fill();
      pen.globalAlpha = 1;
    }

    const [time, value] = points.find(([at]) => x(at) >= (this.#pointerX ?? width)) ?? points.at(-1);
    pen.beginPath();
    pen.arc(x(time), y(value), 3, 0, 2 * Math.PI);
    pen.fill();
    if (this.#pointerX !== null) {
      [pen.fillStyle, pen.textAlign] = [this.colour("ink"), "center"];
      pen.fillText(`${figure(value)} at ${clock(time)}`, (LEFT + width) / 2, height - 3);
    }
  }

  #runs() {
    const runs = [], gapS = Math.max(GAP_SLOTS * this.slotS, LEAST_GAP_S);
    this.#points.forEach((point, n, all) => {
      if (!n || point[0] - all[n - 1][0] > gapS) runs.push([]);
      runs.at(-1).push(point);
    });
    return runs;
  }
}
