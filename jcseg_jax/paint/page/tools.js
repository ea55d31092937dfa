// What a press, a drag and a release do with each tool. Places are in the stage's pixels, and
// points in the image's.
import { ObjectTool } from "./objects.js";
import { Polygon } from "./polygon.js";
import { distance, rounded } from "./shapes.js";

/** @import { Desk } from "./desk.js" */

const DRAG_PIXELS = 4;
const STROKE_POINTS = 5000;

export class Tools {
  /** @type {(Drawing & {kind: "brush"}) | undefined} */
  stroke;
  /** Of the pointer, which stays there when a key moves the image. @type {Point | undefined} */
  place;
  /** @type {{value: number, place: Point, needsDrag: boolean, isDragged: boolean} | undefined} */
  pressed;

  /** @param {Desk} desk */
  constructor(desk) {
    this.desk = desk;
    this.objects = new ObjectTool(this);
    this.polygon = new Polygon(desk);
    let { image } = desk;
    desk.store.watch(() => {
      if (image !== desk.image) this.abandon();
      image = desk.image;
    });
  }

  get pointer() {
    return this.place && this.desk.viewport.toImage(this.place);
  }

  get canUndo() {
    return this.polygon.isOpen || this.desk.canUndo || this.desk.outbox.entries.length > 0;
  }

  get canRedo() {
    return this.polygon.canRedo || (!this.polygon.isOpen && this.desk.canRedo);
  }

  undo() {
    if (this.polygon.isOpen) this.polygon.undo();
    else this.desk.edit({ kind: "undo" });
  }

  redo() {
    if (this.polygon.canRedo) this.polygon.redo();
    else if (!this.polygon.isOpen) this.desk.edit({ kind: "redo" });
  }

  /**
   * @param {Point} place
   * @param {boolean} erases whatever the class
   * @param {boolean} needsDrag since a mere click has served another end
   */
  press(place, erases, needsDrag) {
    const { store, canPaint, viewport } = this.desk;
    const { tool, width } = store.choices;
    const value = erases || tool === "eraser" ? 0 : store.chosenClass?.value;
    const point = viewport.toImage(place);
    this.place = place;
    if (value === undefined) store.remark("Add a class to paint with.");
    if (value === undefined || !canPaint || this.desk.awaitsClass) return;
    this.pressed = { value, place, needsDrag, isDragged: false };
    if (store.lookOf(value).isHidden) store.look(value, { isHidden: false });
    if (tool === "polygon") this.polygon.grab(point);
    else if (tool !== "object") {
      this.stroke = { kind: "brush", value, width, points: [rounded(point)] };
    }
  }

  /** @param {Point} place */
  move(place) {
    const { stroke, pressed } = this;
    const point = this.desk.viewport.toImage(place);
    this.place = place;
    if (!pressed) return;
    pressed.isDragged ||= distance(place, pressed.place) > DRAG_PIXELS;
    if (pressed.isDragged) this.polygon.drag(point);
    if (!stroke || distance(point, stroke.points[stroke.points.length - 1]) < 0.25) return;
    stroke.points.push(rounded(point));
    if (stroke.points.length < STROKE_POINTS) return;
    this.stroke = { ...stroke, points: [rounded(point)] };
    this.desk.edit(stroke);
  }

  /** Polygons and objects act here, so that a second finger can still turn a tap into a zoom. */
  release() {
    const { desk, stroke, pointer, pressed } = this;
    if (pressed && pointer && (pressed.isDragged || !pressed.needsDrag)) {
      const { value } = pressed;
      if (stroke) desk.edit(stroke);
      else if (desk.store.choices.tool === "polygon") this.polygon.release(pointer, value === 0);
      else this.objects.release();
    }
    this.abandon();
  }

  abandon() {
    this.stroke = this.pressed = undefined;
    this.polygon.letGo();
  }
}
