// What the map draws under the nodes: the floor image or a grid, coverage, occupied places, walls.
// A box is [x from, x to, y from, y to], in the site's own metres.

import { bytes } from "./format.js";
import { clamp, rgb } from "./surface.js";

const IMAGE_OPACITY = 0.55;
const POINT_PAD_PX = 5; // an occupied point has no extent of its own
const HEAVY_WALL_DB = 7; // a wall with this loss or more gets the thickest line
// Coverage starts at a clear edge where the margin is 0 dB, and deepens up to this margin.
const EDGE_ALPHA = 24;
const DEEPEST_ALPHA = 110;
const DEEPEST_DB = 15;
const EDGE_WIDTH_DB = 0.5;

export class Ground {
  occupied = [];
  vacant = new Set(); // indices into `occupied`
  walls = [];
  #image = null;
  #coverage = null;

  constructor(map) {
    this.map = map;
  }

  /** Every box that the view should take in. */
  get boxes() {
    const walls = this.walls.map(([x0, y0, x1, y1]) => [x0, x1, y0, y1]);
    return [...this.occupied, ...walls, ...(this.#image ? [this.#image.box] : [])];
  }

  setFloor({ walls = [], image_m: box }, imageUrl) {
    this.walls = walls;
    this.#image = box ? { box, picture: Object.assign(new Image(), { src: imageUrl, onload: () => this.map.redraw() }) } : null;
  }

  setCoverage(coverage) {
    this.#coverage = coverage && { ...coverage, margins: new Int8Array(bytes(coverage.margins).buffer) };
    this.map.redraw();
  }

  /** `px` and `py` turn the site's metres into pixels. */
  draw(px, py, gridM) {
    const rectangle = ([west, east, south, north], pad = 0) =>
      [px(west) - pad, py(north) - pad, px(east) - px(west) + 2 * pad, py(south) - py(north) + 2 * pad];
    if (this.#image?.picture.naturalWidth) this.#drawImage(rectangle(this.#image.box));
    else this.#drawGrid(px(0), py(0), px(gridM) - px(0));
    this.#drawOccupied(rectangle);
    if (this.#coverage) this.map.pen.drawImage(this.#coverageLayer(), ...rectangle(this.#coverage.box_m));
    this.#drawWalls(px, py);
  }

  #drawImage(rectangle) {
    const pen = this.map.pen;
    pen.globalAlpha = IMAGE_OPACITY;
    pen.drawImage(this.#image.picture, ...rectangle);
    pen.globalAlpha = 1;
  }

  #drawGrid(originX, originY, step) {
    const map = this.map;
    map.pen.strokeStyle = map.colour("grid");
    for (let x = originX % step; x < map.width; x += step) map.line([x, 0], [x, map.height]);
    for (let y = originY % step; y < map.height; y += step) map.line([0, y], [map.width, y]);
  }

  /** One pixel for each point of the server's grid; made again only when the theme changes. */
  #coverageLayer() {
    const coverage = this.#coverage;
    const colour = this.map.colour("covered");
    if (coverage.colour !== colour) {
      const [rows, columns] = coverage.shape;
      const image = new ImageData(columns, rows);
      const tint = rgb(colour);
      coverage.margins.forEach((steps, n) => {
        const marginDb = steps / coverage.steps_per_db;
        const inside = clamp(1 + marginDb / EDGE_WIDTH_DB, 0, 1);
        const alpha = EDGE_ALPHA + (DEEPEST_ALPHA - EDGE_ALPHA) * clamp(marginDb / DEEPEST_DB, 0, 1);
        image.data.set([...tint, inside * alpha], 4 * n);
      });
      coverage.colour = colour;
      coverage.layer = new OffscreenCanvas(columns, rows);
      coverage.layer.getContext("2d").putImageData(image, 0, 0);
    }
    return coverage.layer;
  }

  /** A vacant area keeps its outline, and loses its fill. */
  #drawOccupied(rectangle) {
    const map = this.map;
    map.style({ strokeStyle: map.colour("soft"), fillStyle: `${map.colour("soft")}16` });
    map.pen.setLineDash([4, 3]);
    this.occupied.forEach((box, index) => {
      const [west, east, south, north] = box;
      const shape = rectangle(box, west === east || south === north ? POINT_PAD_PX : 0);
      if (!this.vacant.has(index)) map.pen.fillRect(...shape);
      map.pen.strokeRect(...shape);
    });
    map.pen.setLineDash([]);
  }

  #drawWalls(px, py) {
    const map = this.map;
    map.style({ strokeStyle: map.colour("soft"), lineCap: "square" });
    for (const [x0, y0, x1, y1, lossDb] of this.walls) {
      map.pen.lineWidth = 1 + 2.5 * clamp(lossDb / HEAVY_WALL_DB, 0, 1);
      map.line([px(x0), py(y0)], [px(x1), py(y1)]);
    }
    map.style({ lineWidth: 1, lineCap: "butt" });
  }
}
