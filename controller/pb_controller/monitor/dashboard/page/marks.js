// How nodes look: batteries as dots and tags as squares, by level; beacons as diamonds, by power.
// A device whose level is only assumed is hollow. Each node here has its x and y in pixels.
// In a crowd, nodes become squares that are written straight into pixels, which is far cheaper.

import { rgb } from "./surface.js";

// Bits of the snapshot's columns.
const DOWN = 32;
export const ASSUMED = 1;
export const TAG = 2;

const RAMP = [[0, "empty"], [25, "low"], [45, "half"], [80, "full"], [100, "full"]];
const PERCENTS = [...Array(101).keys()];
const UNKNOWN_LEVEL = 101; // in a crowd, the colour after the ramp's last
const MOST_SHAPES = 2500; // beyond this, a frame of real shapes takes over 16 ms
const MOST_LABELS = 60;
const LABEL_AREA_PX2 = 8000; // with less room for each, labels would overlap
const LABEL_LENGTH = 14;
const CEILING_TILT_DEG = 60; // a beam this steep lights the floor under it, so it shows as a disc
const TURN = 2 * Math.PI;

/** What is drawn last stays on top. */
function emptiestLast(devices) {
  const byLevel = [...PERCENTS, UNKNOWN_LEVEL].map(() => []);
  for (const device of devices) byLevel[device.flags & ASSUMED ? UNKNOWN_LEVEL : device.level].push(device);
  return [].concat(...byLevel.reverse());
}

export class Marks {
  #crowd = null;

  constructor(map) {
    this.map = map;
    this.pen = map.pen;
  }

  draw(beacons, beaconRadius, devices, deviceRadius, labelDevices) {
    if (devices.length + 3 * beacons.length > MOST_SHAPES) {
      this.#drawCrowd(beacons, beaconRadius, devices, deviceRadius);
    } else {
      if (beaconRadius > 4) this.#drawBeams(beacons, beaconRadius);
      this.#drawBeacons(beacons, beaconRadius);
      this.#drawDevices(devices, deviceRadius);
    }
    this.#drawRings(devices, deviceRadius + 3);
    this.#drawRings(beacons, beaconRadius + 4);
    this.#drawLabels(beacons, beaconRadius + 14);
    if (labelDevices) this.#drawLabels(devices, deviceRadius + 13);
  }

  /** A glow that grows with the power: all round, or a wedge of the beam's half-power width. */
  #drawBeams(beacons, radius) {
    const { pen, map } = this;
    const ink = map.colour("beacon");
    for (const { x, y, level, beam, trouble } of beacons) {
      const aimed = beam && Math.abs(beam.tiltDeg) < CEILING_TILT_DEG && beam.widthDeg < 360;
      const power = trouble & DOWN ? 0 : Math.sqrt(level);
      const reach = radius * (aimed ? 3.5 + 0.65 * power : 1 + 0.55 * power);
      const glow = pen.createRadialGradient(x, y, 0, x, y, reach);
      glow.addColorStop(0, `${ink}${aimed ? "70" : "40"}`);
      glow.addColorStop(1, `${ink}${aimed ? "10" : "00"}`);
      pen.fillStyle = glow;
      pen.beginPath();
      if (aimed) {
        const angle = (sign) => (-(beam.azimuthDeg + (sign * beam.widthDeg) / 2) * TURN) / 360;
        pen.moveTo(x, y);
        pen.arc(x, y, reach, angle(1), angle(-1));
      } else {
        pen.arc(x, y, reach, 0, TURN);
      }
      pen.fill();
    }
  }

  #drawBeacons(beacons, radius) {
    const { pen, map } = this;
    const ink = map.colour("beacon");
    const card = map.colour("card");
    const diamond = (x, y, r, colour) => {
      pen.beginPath();
      for (const [dx, dy] of [[0, -r], [r, 0], [0, r], [-r, 0]]) pen.lineTo(x + dx, y + dy);
      pen.closePath();
      pen.fillStyle = colour;
      pen.fill();
    };
    map.style({ strokeStyle: ink, lineWidth: radius / 6 });
    for (const { x, y, level, trouble } of beacons) {
      if (trouble & DOWN) {
        const arm = 0.6 * radius;
        map.line([x - arm, y - arm], [x + arm, y + arm]);
        map.line([x + arm, y - arm], [x - arm, y + arm]);
        continue;
      }
      diamond(x, y, radius, card);
      pen.stroke();
      diamond(x, y, (radius * Math.sqrt(level)) / 10, ink); // its area is the share of full power
    }
  }

  #drawDevices(devices, radius) {
    const { pen, map } = this;
    const colours = this.#levelColours();
    const card = map.colour("card");
    map.style({ strokeStyle: map.colour("soft"), lineWidth: Math.min(1.5, radius / 2) });
    for (const { x, y, level, flags } of emptiestLast(devices)) {
      pen.fillStyle = flags & ASSUMED ? card : `rgb(${colours[level]})`;
      pen.beginPath();
      if (flags & TAG) pen.rect(x - 0.85 * radius, y - 0.85 * radius, 1.7 * radius, 1.7 * radius);
      else pen.arc(x, y, radius, 0, TURN);
      pen.fill();
      if (flags & ASSUMED) pen.stroke();
    }
  }

  #drawCrowd(beacons, beaconRadius, devices, deviceRadius) {
    const { width, height } = this.map.canvas;
    const ratio = devicePixelRatio;
    if (this.#crowd?.image.width !== width || this.#crowd.image.height !== height) {
      this.#crowd = { image: new ImageData(width, height), layer: new OffscreenCanvas(width, height) };
    }
    const { image, layer } = this.#crowd;
    const pixels = new Uint32Array(image.data.buffer).fill(0);
    const stamp = (nodes, radius, colours) => {
      const side = Math.round(2 * radius * ratio);
      const packed = new Uint32Array(new Uint8Array(colours.flat()).buffer);
      for (const { x, y, level, flags } of nodes) {
        const left = Math.round(x * ratio - side / 2);
        const top = Math.round(y * ratio - side / 2);
        if (left < 0 || top < 0 || left + side > width || top + side > height) continue;
        const colour = packed[flags & ASSUMED ? UNKNOWN_LEVEL : level];
        for (let row = top; row < top + side; row++) {
          for (let column = left; column < left + side; column++) pixels[row * width + column] = colour;
        }
      }
    };
    const ink = rgb(this.map.colour("beacon"));
    const deviceColours = [...this.#levelColours(), rgb(this.map.colour("soft"))];
    stamp(beacons, beaconRadius, PERCENTS.map((percent) => [...ink, 20 + percent]));
    stamp(emptiestLast(devices), deviceRadius, deviceColours.map((colour) => [...colour, 255]));
    layer.getContext("2d").putImageData(image, 0, 0);
    this.pen.drawImage(layer, 0, 0, width / ratio, height / ratio);
  }

  /** With very many in trouble, rings would hide the very dots that show it. */
  #drawRings(nodes, radius) {
    const troubled = nodes.filter((node) => node.trouble);
    if (troubled.length > MOST_SHAPES / 4) return;
    this.map.style({ strokeStyle: this.map.colour("alarm"), lineWidth: radius > 6 ? 2 : 1 });
    for (const { x, y } of troubled) {
      this.pen.beginPath();
      this.pen.arc(x, y, radius, 0, TURN);
      this.pen.stroke();
    }
  }

  #drawLabels(nodes, below) {
    const { pen, map } = this;
    if (nodes.length * LABEL_AREA_PX2 > map.width * map.height || nodes.length > MOST_LABELS) return;
    map.style({ fillStyle: map.colour("soft"), textAlign: "center" });
    map.style({ strokeStyle: `${map.colour("card")}b0`, lineWidth: 3, lineJoin: "round" });
    for (const { x, y, id } of nodes) {
      const label = id.length > LABEL_LENGTH ? `${id.slice(0, LABEL_LENGTH - 1)}…` : id;
      pen.strokeText(label, x, y + below);
      pen.fillText(label, x, y + below);
    }
  }

  /** Red, green and blue for each percent. */
  #levelColours() {
    const stops = RAMP.map(([at, name]) => [at, rgb(this.map.colour(name))]);
    return PERCENTS.map((percent) => {
      const [[from, low], [to, high]] = stops.slice(stops.findIndex(([at]) => at >= Math.max(percent, 1)) - 1);
      return low.map((part, n) => Math.round(part + ((high[n] - part) * (percent - from)) / (to - from)));
    });
  }
}
