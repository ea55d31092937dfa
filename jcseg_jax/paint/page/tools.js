// What a press, a drag and a release do with each tool. Points are in the image's pixels.
import { Regions } from "./regions.js";

/** @import { Desk } from "./desk.js" */

const CLOSING_PIXELS = 10;
const STROKE_POINTS = 5000;

/** @type {(one: Point, other: Point) => number} */
const distance = (one, other) => Math.hypot(one[0] - other[0], one[1] - other[1]);
/** @type {(point: Point) => Point} */
const rounded = ([x, y]) => [Math.round(x * 20) / 20, Math.round(y * 20) / 20];

export class Tools {
  /** @type {(Drawing & {kind: "brush"}) | undefined} */
  stroke;
  /** @type {Point[]} */
  corners = [];
  /** @type {Point | undefined} */
  pointer;
  /** @type {number | undefined} */
  #pressed;

  /** @param {Desk} desk */
  constructor(desk) {
    this.desk = desk;
    this.regions = new Regions(desk);
    let { image } = desk;
    desk.store.watch(() => {
      if (image !== desk.image) this.abandon();
      if (image !== desk.image || desk.store.choices.tool !== "polygon") this.corners = [];
      image = desk.image;
    });
  }

  /**
   * @param {Point} point
   * @param {boolean} erases whatever the class
   */
  press(point, erases) {
    const { store, canPaint } = this.desk;
    const { tool, width } = store.choices;
    const value = erases || tool === "eraser" ? 0 : store.chosenClass?.value;
    this.pointer = point;
    if (value === undefined) store.tell({ text: "Add a class to paint with." });
    if (value === undefined || !canPaint) return;
    this.#pressed = value;
    if (tool === "brush" || tool === "eraser") {
      this.stroke = { kind: "brush", value, width, points: [rounded(point)] };
    }
  }

  /** @param {Point} point */
  move(point) {
    const { stroke } = this;
    this.pointer = point;
    if (!stroke || distance(point, stroke.points[stroke.points.length - 1]) < 0.25) return;
    stroke.points.push(rounded(point));
    if (stroke.points.length < STROKE_POINTS) return;
    this.stroke = { ...stroke, points: [rounded(point)] };
    this.desk.edit(stroke);
  }

  /** Polygons and regions act here, so that a second finger can still turn a tap into a zoom. */
  release() {
    const { desk, stroke, pointer } = this;
    const value = this.#pressed;
    const { tool } = desk.store.choices;
    this.abandon();
    if (value === undefined || !pointer) return;
    if (stroke) {
      desk.edit(stroke);
    } else if (tool === "polygon") {
      this.#addCorner(pointer, value);
    } else if (tool === "region") {
      const region = this.regions.at(pointer);
      if (region) desk.edit({ kind: "region", value, window: region.window, runs: region.runs });
    }
  }

  abandon() {
    this.stroke = undefined;
    this.#pressed = undefined;
  }

  closePolygon(value = this.desk.store.choices.value) {
    const points = this.corners;
    if (points.length < 3) return;
    this.corners = [];
    this.desk.edit({ kind: "polygon", value, points });
  }

  /**
   * A click on the first corner closes it, as does a second click on the last.
   * @param {Point} point
   * @param {number} value
   */
  #addCorner(point, value) {
    const { corners } = this;
    const near = CLOSING_PIXELS / this.desk.viewport.scale;
    const isAgain = corners.length > 0 && distance(point, corners[corners.length - 1]) < near / 3;
    if (isAgain || (corners.length > 2 && distance(point, corners[0]) < near)) {
      this.closePolygon(value);
    } else {
      corners.push(rounded(point));
    }
    this.desk.store.changed();
  }
}
