// The picture: five canvases on top of each other, each drawn again only when it has changed.
import { contextOf, h } from "./dom.js";
import { classColours, DOUBT_COLOURS, isCovered, Sampler } from "./planes.js";
import { circle, draw, hatching, through, trace } from "./shapes.js";

/** @import { Tools } from "./tools.js" */

const MOST_OVERLAY_PIXELS = 2.5e6;
const STROKE_OPACITY = 0.7;
const NEIGHBOUR_OPACITY = 0.8;

export class Stage {
  #photo = h("canvas", { class: "photo" });
  #prediction = h("canvas", { class: "prediction" });
  #neighbours = h("canvas", { class: "neighbours" });
  #strokes = h("canvas", { class: "strokes" });
  #cursor = h("canvas", { class: "cursor" });
  #canvases = [this.#photo, this.#prediction, this.#neighbours, this.#strokes, this.#cursor];
  element = h("div", { class: "stage", role: "img", "aria-label": "Image" }, ...this.#canvases);
  #painted = new Sampler();
  #numbered = new Sampler();
  #predicted = new Sampler();
  #beside = new Sampler();
  /** @type {Map<object, unknown[]>} */
  #drawn = new Map();
  #frame = 0;

  /** @param {Tools} tools */
  constructor(tools) {
    this.tools = tools;
    this.desk = tools.desk;
    new ResizeObserver(() => this.#resize()).observe(this.element);
    this.desk.store.watch(() => this.redraw());
  }

  redraw() {
    this.#frame ||= requestAnimationFrame(() => {
      this.#frame = 0;
      this.#draw();
    });
  }

  #resize() {
    const { clientWidth: width, clientHeight: height } = this.element;
    if (!width || !height) return;
    const coarse = Math.min(devicePixelRatio, Math.sqrt(MOST_OVERLAY_PIXELS / (width * height)));
    for (const canvas of this.#canvases) {
      const isOverlay = canvas !== this.#photo && canvas !== this.#cursor;
      canvas.width = Math.round(width * (isOverlay ? coarse : devicePixelRatio));
      canvas.height = Math.round(height * (isOverlay ? coarse : devicePixelRatio));
    }
    this.#drawn.clear();
    this.desk.viewport.resize(width, height);
    this.desk.moved();
    this.#draw();
  }

  #draw() {
    const { sheet, store, viewport, canPaint, isCurrent } = this.desk;
    const { isHidden, hidesPrediction, brightness, contrast, tool } = store.choices;
    const { stroke, pointer, polygon, objects } = this.tools;
    const layers = sheet?.layers ?? [];
    this.#update(
      this.#photo,
      layers.map((layer) => layer.photo),
      (context) => {
        for (const { photo, window } of layers) {
          const { left, top, columns, rows, step } = window;
          context.imageSmoothingEnabled = viewport.scale * step < 3;
          if (sheet?.no_data) {
            context.fillStyle = hatching(context);
            context.fillRect(left, top, columns * step, rows * step);
          }
          context.drawImage(photo, left, top, columns * step, rows * step);
        }
      },
    );
    this.#drawLabels(layers);
    // Drawing the old outline again at each move would delay the new one.
    const cursor =
      tool === "object" && !polygon.corners.length
        ? [...objects.drawn, store.chosenClass?.colour, canPaint, this.desk.pointedAt]
        : [{}];
    this.#update(this.#cursor, cursor, (context) => this.#drawCursor(context));
    this.#photo.style.filter =
      brightness || contrast ? `brightness(${2 ** brightness}) contrast(${2 ** contrast})` : "";
    this.#prediction.hidden = isHidden || hidesPrediction;
    this.#photo.classList.toggle("behind", this.desk.isBehind);
    this.#neighbours.hidden = isHidden || !this.desk.stack || !store.choices.showsNeighbours;
    this.#strokes.hidden = isHidden && !stroke;
    const isOnCorner = tool === "polygon" && pointer && polygon.cornerAt(pointer) >= 0;
    this.element.dataset.tool = isOnCorner ? "corner" : tool;
    this.#cursor.setAttribute("aria-busy", `${!objects.isCurrent}`);
    this.element.setAttribute("aria-disabled", `${!canPaint}`);
    this.element.setAttribute("aria-busy", `${!isCurrent}`);
  }

  /**
   * The strokes, and the prediction wherever there are none.
   * @param {Layer[]} layers
   */
  #drawLabels(layers) {
    const { sheet, store, outbox, viewport } = this.desk;
    const { classes, has_model } = store.state;
    const { overlay, opacity } = store.choices;
    const { stroke } = this.tools;
    /** @type {(strength: number, ofBackground?: number) => Uint32Array} */
    const colours = (strength, ofBackground = strength) =>
      classColours(classes, ({ value, background }) => {
        const look = store.lookOf(value);
        return look.isHidden ? 0 : look.opacity * (background ? ofBackground : strength);
      });
    const looks = classes.map((shown) => [
      shown.value,
      shown.colour,
      shown.background,
      store.lookOf(shown.value),
    ]);
    const style = JSON.stringify([looks, overlay, opacity]);
    const tints = colours(overlay === "fill" ? opacity : 0, 0);
    const reach = Math.max(1, Math.round((1.6 * this.#strokes.width) / viewport.stage.width));
    /** @type {(sampler: Sampler, planes: (Bytes | undefined)[]) => Sampler} */
    const sampled = (sampler, planes) =>
      sampler.sample(
        this.#strokes,
        viewport,
        layers.map((layer, place) => [layer.window, planes[place]]),
      );

    const strokes = layers.map((layer) => layer.strokes);
    const unsaved = outbox.entries.filter(({ image }) => image === sheet?.image);
    const drawings = [...unsaved.map(({ edit }) => edit), ...(stroke ? [stroke] : [])];
    const progress = [sheet?.image, drawings.length, stroke?.points.length];
    // Not for each move of the pen.
    if (this.#hasChanged(this.#painted, [style, ...strokes])) {
      const painted = sampled(this.#painted, strokes);
      const numbers = layers.map((layer) => layer.objects);
      const objects = this.desk.objectCount ? sampled(this.#numbered, numbers) : undefined;
      if (sheet && isCovered(sheet, classes)) painted.fill(tints).outline(colours(1, 0), reach);
      else painted.fill(colours(STROKE_OPACITY)).fade(objects).outline(colours(1), reach);
      if (objects) painted.seams(objects);
    }
    this.#update(this.#strokes, [style, ...progress, ...strokes], (context) => {
      context.putImageData(this.#painted.picture, 0, 0);
      for (const edit of drawings.filter((drawing) => "value" in drawing)) {
        draw(context, edit, classes.find(({ value }) => value === edit.value)?.colour);
      }
    });

    const beside = [0, 1].map((side) => layers.map((layer) => layer.neighbours?.[side]));
    this.#update(this.#neighbours, [style, ...beside.flat()], (context) => {
      const sides = beside.filter((planes) => planes.some(Boolean));
      for (const [side, planes] of sides.entries()) {
        sampled(this.#beside, planes);
        if (!side) this.#beside.fill(colours(0));
        context.putImageData(
          this.#beside.outline(colours(NEIGHBOUR_OPACITY), reach + 1).picture,
          0,
          0,
        );
      }
    });

    const lines = colours(Math.min(1, 2.5 * opacity), 0);
    const everyClass = classColours(classes, () => 1);
    const kind = overlay === "doubts" ? "doubts" : "labels";
    const answers = layers.map((layer) => (has_model ? layer[kind] : undefined));
    this.#update(this.#prediction, [style, ...answers, ...strokes], (context) => {
      const predicted = sampled(this.#predicted, answers);
      predicted.fill(overlay === "doubts" ? DOUBT_COLOURS : tints);
      if (overlay === "outlines") predicted.outline(lines, reach);
      if (overlay !== "doubts") predicted.cut(this.#painted, everyClass);
      context.putImageData(predicted.picture, 0, 0);
    });
  }

  /**
   * Whether the view or the inputs are others than when this was last asked of that picture.
   * @param {object} picture
   * @param {unknown[]} inputs
   */
  #hasChanged(picture, inputs) {
    const { scale, x, y } = this.desk.viewport;
    const [now, before] = [[scale, x, y, ...inputs], this.#drawn.get(picture)];
    this.#drawn.set(picture, now);
    return before?.length !== now.length || now.some((input, at) => input !== before[at]);
  }

  /**
   * @param {HTMLCanvasElement} canvas
   * @param {unknown[]} inputs
   * @param {(context: CanvasRenderingContext2D) => void} paint in the image's coordinates
   */
  #update(canvas, inputs, paint) {
    const { scale, x, y, stage, image } = this.desk.viewport;
    if (!this.#hasChanged(canvas, inputs)) return;
    const [context, ratio] = [contextOf(canvas), canvas.width / stage.width];
    context.clearRect(0, 0, canvas.width, canvas.height);
    context.save();
    context.setTransform(ratio * scale, 0, 0, ratio * scale, ratio * x, ratio * y);
    if (canvas !== this.#cursor) {
      context.beginPath();
      context.rect(0, 0, image.width, image.height);
      context.clip();
    }
    paint(context);
    context.restore();
  }

  /** @param {CanvasRenderingContext2D} context */
  #drawCursor(context) {
    const { store, viewport, pointedAt, canPaint } = this.desk;
    const { pointer, polygon, objects } = this.tools;
    const { corners } = polygon;
    const { tool, width } = store.choices;
    const pixel = 1 / viewport.scale;
    if (!canPaint) return;
    context.fillStyle = `${store.chosenClass?.colour ?? "#ffffff"}80`;
    for (const radius of pointedAt ? [26, 32] : []) {
      trace(context, circle([pointedAt?.column ?? 0, pointedAt?.row ?? 0], radius * pixel), pixel);
    }
    if (corners.length) {
      const next = polygon.isOpen ? pointer : corners[0];
      const path = through(next ? [...corners, next] : corners);
      if (polygon.erases) context.fillStyle = "#0008";
      if (polygon.isOpen) context.fill(path, "evenodd");
      trace(context, path, pixel);
      for (const corner of corners) trace(context, circle(corner, 4 * pixel), pixel);
    }
    if (tool === "object") objects.draw(context, pixel);
    else if (pointer && (tool === "brush" || tool === "eraser")) {
      trace(context, circle(pointer, width / 2), pixel);
    }
  }
}
