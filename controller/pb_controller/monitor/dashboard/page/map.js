// The floor: devices as dots by charge, beacons as diamonds by power. Drag, zoom and pick.
// In a crowd, nodes become squares that are written straight into pixels, which is far cheaper.

import { Surface, figure, roundUp } from "./surface.js";

const RAMP = [[0, "empty"], [25, "low"], [45, "half"], [80, "full"], [100, "full"]];
const DOWN = 32, MARGIN = 26, PICK_PX = 18, MOST_LABELS = 60, MOST_SHAPES = 2500, TURN = 2 * Math.PI;
const PERCENTS = [...Array(101).keys()];

const bytes = (base64) => {
  const text = atob(base64), result = new Uint8Array(text.length);
  for (let n = 0; n < text.length; n++) result[n] = text.charCodeAt(n);
  return result;
};
const floats = (base64) => new Float32Array(bytes(base64).buffer);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const rgb = (hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));

/** What is drawn last stays on top. */
function emptiestLast(devices) {
  const byLevel = PERCENTS.map(() => []);
  for (const device of devices) byLevel[device.level].push(device);
  return [].concat(...byLevel.reverse());
}

export class FloorMap extends Surface {
  nodes = null; // by kind: ids, xy, and per row a level in percent and trouble bits
  selected = null;
  #zoom = 1;
  #centre = [0, 0];
  #pointers = new Map();
  #dragged = 0;
  #crowd = null;

  constructor(canvas, onPick) {
    super(canvas);
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      this.#pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
      this.#dragged = 0;
    };
    canvas.onpointermove = (event) => this.#move(event);
    canvas.onpointerup = canvas.onpointercancel = (event) => this.#pointers.delete(event.pointerId);
    canvas.onclick = (event) => this.#dragged < 6 && onPick(this.#nodeAt(event.offsetX, event.offsetY));
    canvas.onwheel = (event) => {
      event.preventDefault();
      this.zoomBy(Math.exp(-clamp(event.deltaY, -150, 150) / 400), event.offsetX, event.offsetY);
    };
  }

  setLayout(layout) {
    const blank = (ids, xy) =>
      ({ ids, xy: floats(xy), level: new Uint8Array(ids.length), trouble: new Uint8Array(ids.length) });
    const [x0, y0] = layout.origin_m;
    this.key = layout.key;
    this.nodes = {
      device: blank(layout.device_ids, layout.device_xy),
      beacon: blank(layout.beacon_ids, layout.beacon_xy),
    };
    this.occupied = layout.occupied_m.map(([a, b, c, d]) => [a - x0, b - x0, c - y0, d - y0]);
    const low = [Infinity, Infinity], high = [-Infinity, -Infinity];
    const corners = this.occupied.flatMap(([a, b, c, d]) => [a, c, b, d]);
    for (const xy of [this.nodes.device.xy, this.nodes.beacon.xy, corners]) {
      xy.forEach((value, n) => {
        low[n % 2] = Math.min(low[n % 2], value);
        high[n % 2] = Math.max(high[n % 2], value);
      });
    }
    [this.low, this.high] = [low, high];
    this.size = [0, 1].map((axis) => Math.max(high[axis] - low[axis], 1));
    this.fit();
  }

  setColumns(columns, stopped) {
    if (columns?.layout !== this.key) return;
    for (const [kind, level] of [["device", "charge"], ["beacon", "load"]]) {
      const nodes = this.nodes[kind];
      nodes.level = bytes(columns[`${kind}_${level}`]);
      nodes.trouble = bytes(columns[`${kind}_trouble`]);
      if (columns[`${kind}_xy`]) nodes.xy = floats(columns[`${kind}_xy`]);
    }
    if (stopped) this.nodes.beacon.level.fill(0);
    this.redraw();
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
  reveal({ kind, id }) {
    const row = this.nodes?.[kind].ids.indexOf(id) ?? -1;
    if (row < 0) return;
    this.zoomBy(Math.max(30 / this.#spacing("device"), 1));
    if (this.#zoom > 1) this.#centre = [...this.nodes[kind].xy.subarray(2 * row, 2 * row + 2)];
  }

  get #scale() {
    const room = [this.width, this.height].map((side) => Math.max(side - 2 * MARGIN, 1));
    return this.#zoom * Math.min(room[0] / this.size[0], room[1] / this.size[1]);
  }

  /** The usual distance between neighbours, in pixels. */
  #spacing(kind) {
    return this.#scale * Math.sqrt((this.size[0] * this.size[1]) / this.nodes[kind].ids.length);
  }

  /** From metres to pixels: a function for x, and one for y. */
  #projection() {
    const scale = this.#scale;
    const left = this.width / 2 - this.#centre[0] * scale, bottom = this.height / 2 + this.#centre[1] * scale;
    return [(x) => left + x * scale, (y) => bottom - y * scale];
  }

  #pan(right, down) {
    const moved = [this.#centre[0] - right / this.#scale, this.#centre[1] + down / this.#scale];
    this.#centre = moved.map((value, axis) => clamp(value, this.low[axis], this.high[axis]));
    this.redraw();
  }

  #move({ pointerId, offsetX: x, offsetY: y }) {
    const from = this.#pointers.get(pointerId);
    if (!this.nodes) return;
    if (!from) {
      const node = this.#nodeAt(x, y);
      [this.canvas.title, this.canvas.style.cursor] = node ? [node.id, "pointer"] : ["", ""];
      return;
    }
    const other = [...this.#pointers.values()].find((point) => point !== from);
    const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
    this.#pointers.set(pointerId, [x, y]);
    this.#dragged += apart(from, [x, y]);
    if (other) this.zoomBy(apart([x, y], other) / Math.max(apart(from, other), 1), ...other);
    else this.#pan(x - from[0], y - from[1]);
  }

  #nodeAt(x, y) {
    if (!this.nodes) return null;
    const [px, py] = this.#projection();
    let best = null, nearest = PICK_PX ** 2;
    for (const [kind, { ids, xy }] of Object.entries(this.nodes)) {
      for (let row = 0; row < ids.length; row++) {
        const square = (px(xy[2 * row]) - x) ** 2 + (py(xy[2 * row + 1]) - y) ** 2;
        if (square < nearest) [best, nearest] = [{ kind, id: ids[row] }, square];
      }
    }
    return best;
  }

  draw(pen, width, height) {
    if (!this.nodes) return;
    const [px, py] = this.#projection();
    const inView = ({ ids, xy, level, trouble }) => {
      const shown = [];
      for (let row = 0; row < ids.length; row++) {
        const x = px(xy[2 * row]), y = py(xy[2 * row + 1]);
        if (x > -20 && y > -20 && x < width + 20 && y < height + 20) {
          shown.push({ x, y, id: ids[row], level: Math.min(level[row], 100), trouble: trouble[row] });
        }
      }
      return shown;
    };
    const devices = inView(this.nodes.device), beacons = inView(this.nodes.beacon);
    const gridM = roundUp(70 / this.#scale);
    const deviceR = clamp(this.#spacing("device") / 6, 0.9, 5.5);
    const beaconR = clamp(this.#spacing("beacon") / 8, 1, 9);
    this.#drawFloor(pen, px, py, gridM);
    if (devices.length + 3 * beacons.length > MOST_SHAPES) {
      this.#drawCrowd(pen, beacons, beaconR, devices, deviceR);
    } else {
      this.#drawBeacons(pen, beacons, beaconR);
      this.#drawDevices(pen, devices, deviceR);
    }
    this.#drawRings(pen, devices, deviceR + 3);
    this.#drawRings(pen, beacons, beaconR + 4);

    [pen.fillStyle, pen.textAlign] = [this.colour("soft"), "center"];
    [pen.strokeStyle, pen.lineWidth, pen.lineJoin] = [`${this.colour("card")}b0`, 3, "round"];
    for (const [nodes, below] of [[beacons, beaconR + 14], [this.#zoom > 1 ? devices : [], deviceR + 13]]) {
      if (nodes.length * 8000 > width * height || nodes.length > MOST_LABELS) continue;
      for (const { x, y, id } of nodes) {
        const label = id.length > 14 ? `${id.slice(0, 13)}…` : id;
        pen.strokeText(label, x, y + below);
        pen.fillText(label, x, y + below);
      }
    }
    [pen.strokeStyle, pen.lineWidth, pen.textAlign] = [this.colour("soft"), 1, "left"];
    const barEnd = 1 + gridM * this.#scale;
    this.line([1, height - 8], [1, height - 3], [barEnd, height - 3], [barEnd, height - 8]);
    pen.fillText(`${figure(gridM)} m`, 6, height - 7);

    const chosen = this.selected && this.nodes[this.selected.kind], row = chosen?.ids.indexOf(this.selected.id);
    if (row >= 0) {
      [pen.strokeStyle, pen.lineWidth] = [this.colour("ink"), 2];
      pen.beginPath();
      pen.roundRect(px(chosen.xy[2 * row]) - 13, py(chosen.xy[2 * row + 1]) - 13, 26, 26, 6);
      pen.stroke();
    }
  }

  #drawFloor(pen, px, py, gridM) {
    const { width, height } = this, step = gridM * this.#scale;
    pen.strokeStyle = this.colour("grid");
    for (let x = px(0) % step; x < width; x += step) this.line([x, 0], [x, height]);
    for (let y = py(0) % step; y < height; y += step) this.line([0, y], [width, y]);
    [pen.strokeStyle, pen.fillStyle] = [this.colour("soft"), `${this.colour("soft")}22`];
    pen.setLineDash([4, 3]);
    for (const [west, east, south, north] of this.occupied) {
      const pad = west === east || south === north ? 5 : 0;
      const box = [px(west) - pad, py(north) - pad, px(east) - px(west) + 2 * pad, py(south) - py(north) + 2 * pad];
      pen.fillRect(...box);
      pen.strokeRect(...box);
    }
    pen.setLineDash([]);
  }

  #drawBeacons(pen, beacons, radius) {
    const ink = this.colour("beacon"), card = this.colour("card");
    const diamond = (x, y, r) => {
      pen.beginPath();
      for (const [dx, dy] of [[0, -r], [r, 0], [0, r], [-r, 0]]) pen.lineTo(x + dx, y + dy);
      pen.closePath();
    };
    for (const { x, y, level } of radius > 6 ? beacons : []) {
      const reach = radius * (1 + 0.55 * Math.sqrt(level)), glow = pen.createRadialGradient(x, y, 0, x, y, reach);
      glow.addColorStop(0, `${ink}40`);
      glow.addColorStop(1, `${ink}00`);
      pen.fillStyle = glow;
      pen.fillRect(x - reach, y - reach, 2 * reach, 2 * reach);
    }
    [pen.strokeStyle, pen.lineWidth] = [ink, radius / 6];
    for (const { x, y, level, trouble } of beacons) {
      if (trouble & DOWN) {
        for (const lean of [-0.6, 0.6]) this.line([x - lean * radius, y - 0.6 * radius], [x + lean * radius, y + 0.6 * radius]);
        continue;
      }
      diamond(x, y, radius);
      pen.fillStyle = card;
      pen.fill();
      pen.stroke();
      diamond(x, y, (radius * Math.sqrt(level)) / 10);
      pen.fillStyle = ink;
      pen.fill();
    }
  }

  #drawDevices(pen, devices, radius) {
    const colours = this.#chargeColours();
    for (const { x, y, level } of emptiestLast(devices)) {
      pen.fillStyle = `rgb(${colours[level]})`;
      pen.beginPath();
      pen.arc(x, y, radius, 0, TURN);
      pen.fill();
    }
  }

  #drawCrowd(pen, beacons, beaconR, devices, deviceR) {
    const { width, height } = this.canvas, ratio = devicePixelRatio, ink = rgb(this.colour("beacon"));
    if (this.#crowd?.image.width !== width || this.#crowd.image.height !== height) {
      this.#crowd = { image: new ImageData(width, height), layer: new OffscreenCanvas(width, height) };
    }
    const { image, layer } = this.#crowd, pixels = new Uint32Array(image.data.buffer).fill(0);
    const stamp = (nodes, radius, colours) => {
      const side = Math.round(2 * radius * ratio), packed = new Uint32Array(new Uint8Array(colours.flat()).buffer);
      for (const { x, y, level } of nodes) {
        const left = Math.round(x * ratio - side / 2), top = Math.round(y * ratio - side / 2);
        if (left < 0 || top < 0 || left + side > width || top + side > height) continue;
        for (let row = top; row < top + side; row++) {
          for (let column = left; column < left + side; column++) pixels[row * width + column] = packed[level];
        }
      }
    };
    stamp(beacons, beaconR, PERCENTS.map((percent) => [...ink, 20 + percent]));
    stamp(emptiestLast(devices), deviceR, this.#chargeColours().map((colour) => [...colour, 255]));
    layer.getContext("2d").putImageData(image, 0, 0);
    pen.drawImage(layer, 0, 0, width / ratio, height / ratio);
  }

  /** With very many in trouble, rings would hide the very dots that show it. */
  #drawRings(pen, nodes, radius) {
    const troubled = nodes.filter((node) => node.trouble);
    [pen.strokeStyle, pen.lineWidth] = [this.colour("alarm"), radius > 6 ? 2 : 1];
    for (const { x, y } of troubled.length <= MOST_SHAPES / 4 ? troubled : []) {
      pen.beginPath();
      pen.arc(x, y, radius, 0, TURN);
      pen.stroke();
    }
  }

  /** Red, green and blue for each percent of charge. */
  #chargeColours() {
    const stops = RAMP.map(([at, name]) => [at, rgb(this.colour(name))]);
    return PERCENTS.map((percent) => {
      const [[from, low], [to, high]] = stops.slice(stops.findIndex(([at]) => at >= Math.max(percent, 1)) - 1);
      return low.map((part, n) => Math.round(part + ((high[n] - part) * (percent - from)) / (to - from)));
    });
  }
}
