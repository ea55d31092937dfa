// The polygon tool. Corners can be moved while it is open, and after filling until the next edit.
import { DOUBLE_CLICK_MILLISECONDS } from "./dom.js";
import { distance, rounded } from "./shapes.js";

/** @import { Desk } from "./desk.js" */

const REACH_PIXELS = 10;

export class Polygon {
  /** As its first click decided. */
  erases = false;
  /** The open polygon's corners after each step. @type {Point[][]} */
  #steps = [];
  /** @type {Point[][]} */
  #undone = [];
  /** @type {{corner: number, to?: Point} | undefined} */
  #held;
  /** @type {Unsaved | undefined} */
  #after;
  #clicked = 0;

  /** @param {Desk} desk */
  constructor(desk) {
    this.desk = desk;
    // An open polygon outlasts a look at other slices.
    let shown = desk.stack ?? desk.image;
    desk.store.watch(() => {
      const isPutAside = !["polygon", "hand"].includes(desk.store.choices.tool);
      const now = desk.stack ?? desk.image;
      if (shown !== now || isPutAside) [this.#steps, this.#undone] = [[], []];
      if (desk.lastEdit !== this.#after) this.#undone = [];
      shown = now;
      this.#after = desk.lastEdit;
    });
  }

  get isOpen() {
    return this.#steps.length > 0;
  }

  get canRedo() {
    return this.#undone.length > 0;
  }

  /** With the one that is being dragged at the pointer. */
  get corners() {
    const corners = this.#steps.at(-1) ?? this.#filled()?.points ?? [];
    return this.#held?.to ? corners.with(this.#held.corner, this.#held.to) : corners;
  }

  /**
   * The nearest corner's number, or -1 if none is within reach.
   * @param {Point} point
   */
  cornerAt(point) {
    const gaps = this.corners.map((corner) => distance(corner, point) * this.desk.viewport.scale);
    return gaps.indexOf(Math.min(REACH_PIXELS, ...gaps));
  }

  /** @param {Point} point */
  grab(point) {
    const corner = this.cornerAt(point);
    this.#held = corner < 0 ? undefined : { corner };
  }

  /** @param {Point} point */
  drag(point) {
    if (this.#held) this.#held.to = rounded(point);
  }

  letGo() {
    this.#held = undefined;
  }

  /**
   * A click on the first corner closes it, as does a second click on the last.
   * @param {Point} point
   * @param {boolean} erases
   */
  release(point, erases) {
    const [{ corners }, held, filled] = [this, this.#held, this.#filled()];
    const last = corners.at(-1);
    const isSoon = performance.now() - this.#clicked < DOUBLE_CLICK_MILLISECONDS;
    this.#clicked = performance.now();
    this.letGo();
    if (held?.to && this.isOpen) {
      this.#step(corners);
    } else if (held?.to && filled) {
      this.desk.edit({
        kind: "polygon",
        value: filled.value,
        points: corners,
        replaces: filled.id,
      });
    } else if (!this.isOpen || !last) {
      if (held?.corner === 0 && isSoon) return; // The first of two clicks has closed it.
      this.erases = erases;
      this.#step([rounded(point)]);
    } else {
      const isAgain = distance(point, last) * this.desk.viewport.scale < REACH_PIXELS / 3;
      if (isAgain || (held?.corner === 0 && corners.length > 2)) this.close();
      else this.#step([...corners, rounded(point)]);
    }
  }

  close() {
    const [points, { store, canPaint }] = [this.corners, this.desk];
    if (!this.isOpen || points.length < 3 || !canPaint) return;
    this.#steps = [];
    this.desk.edit({ kind: "polygon", value: this.erases ? 0 : store.choices.value, points });
  }

  cancel() {
    [this.#steps, this.#undone] = [[], []];
    this.desk.lastEdit = undefined;
    this.desk.store.changed();
  }

  undo() {
    this.#undone.push(...this.#steps.splice(-1));
    this.desk.store.changed();
  }

  redo() {
    this.#steps.push(...this.#undone.splice(-1));
    this.desk.store.changed();
  }

  /** @param {Point[]} corners */
  #step(corners) {
    this.#steps.push(corners);
    this.#undone = [];
    this.desk.store.changed();
  }

  #filled() {
    const { lastEdit, store } = this.desk;
    const edit = store.choices.tool === "polygon" ? lastEdit?.edit : undefined;
    return edit?.kind === "polygon" ? edit : undefined;
  }
}
