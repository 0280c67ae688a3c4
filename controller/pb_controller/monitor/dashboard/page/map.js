// The floor map: which part of it is in view, and dragging, zooming and picking.
// Positions here are in metres from the layout's origin.

import { bytes, figure, floats } from "./format.js";
import { Ground } from "./ground.js";
import { ASSUMED, Marks } from "./marks.js";
import { Surface, clamp, roundUp } from "./surface.js";

const MARGIN_PX = 26;
const PICK_PX = 18;
const DRAG_PX = 6; // a press that moves less is a click
const OVERHANG_PX = 20; // a node this far out of view may still reach into it
const REVEALED_SPACING_PX = 30;
const LEAST_GRID_PX = 70;

export class FloorMap extends Surface {
  nodes = null; // by kind: ids, xy, and for each row a level in percent, trouble bits and flags
  selected = null;
  ground = new Ground(this);
  #marks = new Marks(this);
  #beams = new Map(); // by beacon row
  #origin = [0, 0];
  #zoom = 1;
  #centre = [0, 0];
  #pointers = new Map();
  #draggedPx = 0;

  constructor(canvas, onPick) {
    super(canvas);
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      this.#pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
      this.#draggedPx = 0;
    };
    canvas.onpointermove = (event) => this.#move(event);
    canvas.onpointerup = canvas.onpointercancel = (event) => this.#pointers.delete(event.pointerId);
    canvas.onclick = (event) => this.#draggedPx < DRAG_PX && onPick(this.#nodeAt(event.offsetX, event.offsetY));
    canvas.onwheel = (event) => {
      event.preventDefault();
      this.zoomBy(Math.exp(-clamp(event.deltaY, -150, 150) / 400), event.offsetX, event.offsetY);
    };
  }

  setLayout(layout) {
    const blank = (ids, xy) => {
      const zeros = () => new Uint8Array(ids.length);
      return { ids, xy: floats(xy), level: zeros(), trouble: zeros(), flags: zeros() };
    };
    this.key = layout.key;
    this.#origin = layout.origin_m;
    this.nodes = {
      device: blank(layout.device_ids, layout.device_xy),
      beacon: blank(layout.beacon_ids, layout.beacon_xy),
    };
    this.nodes.device.flags.fill(ASSUMED); // until a snapshot says what is known
    this.ground.occupied = layout.occupied_m;
    this.#measure();
    this.fit();
  }

  setFloor(floor, imageUrl) {
    this.ground.setFloor(floor, imageUrl);
    const beams = floor.beams ?? [];
    this.#beams = new Map(beams.map(([row, azimuthDeg, tiltDeg, widthDeg]) => [row, { azimuthDeg, tiltDeg, widthDeg }]));
    this.#measure();
    if (this.#zoom === 1) this.fit();
    this.redraw();
  }

  setColumns(columns, stopped) {
    if (columns?.layout !== this.key) return;
    for (const [kind, level] of [["device", "charge"], ["beacon", "load"]]) {
      const nodes = this.nodes[kind];
      nodes.level = bytes(columns[`${kind}_${level}`]);
      nodes.trouble = bytes(columns[`${kind}_trouble`]);
      nodes.flags = columns[`${kind}_flags`] ? bytes(columns[`${kind}_flags`]) : nodes.flags.fill(0);
      if (columns[`${kind}_xy`]) nodes.xy = floats(columns[`${kind}_xy`]);
    }
    if (stopped) this.nodes.beacon.level.fill(0);
    this.redraw();
  }

  /** A node's level, trouble bits and flags; null if it is not on the map. */
  find({ kind, id }) {
    const nodes = this.nodes?.[kind];
    const row = nodes?.ids.indexOf(id) ?? -1;
    if (row < 0) return null;
    const xy = [...nodes.xy.subarray(2 * row, 2 * row + 2)];
    return { xy, level: nodes.level[row], trouble: nodes.trouble[row], flags: nodes.flags[row] };
  }

  fit() {
    if (!this.nodes) return;
    this.#centre = [0, 1].map((axis) => (this.low[axis] + this.high[axis]) / 2);
    this.zoomBy(0);
  }

  zoomBy(factor, x = this.width / 2, y = this.height / 2) {
    if (!this.nodes) return;
    const before = this.#scale;
    this.#zoom = clamp(this.#zoom * factor, 1, Math.max(...this.size, 4));
    this.canvas.classList.toggle("zoomed", this.#zoom > 1);
    const shift = factor && 1 - this.#scale / before; // keeps the point under the pointer still
    this.#pan((x - this.width / 2) * shift, (y - this.height / 2) * shift);
  }

  /** Bring a node into view, near enough to tell it from its neighbours. */
  reveal(node) {
    const found = this.find(node);
    if (!found) return;
    this.zoomBy(Math.max(REVEALED_SPACING_PX / this.#spacingPx("device"), 1));
    if (this.#zoom > 1) this.#centre = found.xy;
  }

  draw(pen, width, height) {
    if (!this.nodes) return;
    const [px, py] = this.#projection();
    const [originX, originY] = this.#origin;
    const gridM = roundUp(LEAST_GRID_PX / this.#scale);
    this.ground.draw((x) => px(x - originX), (y) => py(y - originY), gridM);
    const beaconRadius = clamp(this.#spacingPx("beacon") / 8, 1, 9);
    const deviceRadius = clamp(this.#spacingPx("device") / 6, 0.9, 5.5);
    this.#marks.draw(this.#inView("beacon"), beaconRadius, this.#inView("device"), deviceRadius, this.#zoom > 1);

    this.style({ strokeStyle: this.colour("soft"), fillStyle: this.colour("soft"), lineWidth: 1, textAlign: "left" });
    const barEnd = 1 + gridM * this.#scale;
    this.line([1, height - 8], [1, height - 3], [barEnd, height - 3], [barEnd, height - 8]);
    pen.fillText(`${figure(gridM)} m`, 6, height - 7);

    const chosen = this.selected && this.find(this.selected);
    if (chosen) {
      this.style({ strokeStyle: this.colour("ink"), lineWidth: 2 });
      pen.beginPath();
      pen.roundRect(px(chosen.xy[0]) - 13, py(chosen.xy[1]) - 13, 26, 26, 6);
      pen.stroke();
    }
  }

  /** Find the extent of all that there is to see. */
  #measure() {
    if (!this.nodes) return;
    const [originX, originY] = this.#origin;
    const corners = this.ground.boxes.flatMap(([x0, x1, y0, y1]) => [x0 - originX, y0 - originY, x1 - originX, y1 - originY]);
    this.low = [Infinity, Infinity];
    this.high = [-Infinity, -Infinity];
    for (const xy of [this.nodes.device.xy, this.nodes.beacon.xy, corners]) {
      xy.forEach((value, n) => {
        this.low[n % 2] = Math.min(this.low[n % 2], value);
        this.high[n % 2] = Math.max(this.high[n % 2], value);
      });
    }
    this.size = [0, 1].map((axis) => Math.max(this.high[axis] - this.low[axis], 1));
  }

  /** Pixels for each metre. */
  get #scale() {
    const room = [this.width, this.height].map((side) => Math.max(side - 2 * MARGIN_PX, 1));
    return this.#zoom * Math.min(room[0] / this.size[0], room[1] / this.size[1]);
  }

  /** The usual distance between neighbours. */
  #spacingPx(kind) {
    return this.#scale * Math.sqrt((this.size[0] * this.size[1]) / this.nodes[kind].ids.length);
  }

  /** From metres to pixels: a function for x, and one for y. */
  #projection() {
    const scale = this.#scale;
    const left = this.width / 2 - this.#centre[0] * scale;
    const bottom = this.height / 2 + this.#centre[1] * scale;
    return [(x) => left + x * scale, (y) => bottom - y * scale];
  }

  #inView(kind) {
    const [px, py] = this.#projection();
    const { ids, xy, level, trouble, flags } = this.nodes[kind];
    const right = this.width + OVERHANG_PX;
    const bottom = this.height + OVERHANG_PX;
    const shown = [];
    for (let row = 0; row < ids.length; row++) {
      const x = px(xy[2 * row]);
      const y = py(xy[2 * row + 1]);
      if (x < -OVERHANG_PX || y < -OVERHANG_PX || x > right || y > bottom) continue;
      const beam = kind === "beacon" ? this.#beams.get(row) : undefined;
      shown.push({ x, y, id: ids[row], level: Math.min(level[row] ?? 0, 100), trouble: trouble[row], flags: flags[row], beam });
    }
    return shown;
  }

  #pan(right, down) {
    const moved = [this.#centre[0] - right / this.#scale, this.#centre[1] + down / this.#scale];
    this.#centre = moved.map((value, axis) => clamp(value, this.low[axis], this.high[axis]));
    this.redraw();
  }

  /** No pointer down: hover. One: drag. Two: pinch. */
  #move({ pointerId, offsetX: x, offsetY: y }) {
    if (!this.nodes) return;
    const from = this.#pointers.get(pointerId);
    if (!from) {
      const node = this.#nodeAt(x, y);
      this.canvas.title = node?.id ?? "";
      this.canvas.style.cursor = node ? "pointer" : "";
      return;
    }
    const other = [...this.#pointers.values()].find((point) => point !== from);
    const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
    this.#pointers.set(pointerId, [x, y]);
    this.#draggedPx += apart(from, [x, y]);
    if (other) this.zoomBy(apart([x, y], other) / Math.max(apart(from, other), 1), ...other);
    else this.#pan(x - from[0], y - from[1]);
  }

  #nodeAt(x, y) {
    if (!this.nodes) return null;
    const [px, py] = this.#projection();
    let best = null;
    let nearest = PICK_PX ** 2;
    for (const [kind, { ids, xy }] of Object.entries(this.nodes)) {
      for (let row = 0; row < ids.length; row++) {
        const square = (px(xy[2 * row]) - x) ** 2 + (py(xy[2 * row + 1]) - y) ** 2;
        if (square >= nearest) continue;
        best = { kind, id: ids[row] };
        nearest = square;
      }
    }
    return best;
  }
}
