// The picture: four canvases on top of each other, each drawn again only when it has changed.
import { contextOf, h } from "./dom.js";
import { classColours, DOUBT_COLOURS, Sampler } from "./planes.js";
import { circle, draw, regionPath, through, trace } from "./shapes.js";

/** @import { Tools } from "./tools.js" */

const MOST_OVERLAY_PIXELS = 2.5e6;
// A mask that covers more of its image is no longer strokes, and lets the photo through.
const DENSE_SHARE = 0.25;

export class Stage {
  #photo = h("canvas", { class: "photo" });
  #prediction = h("canvas", { class: "prediction" });
  #strokes = h("canvas", { class: "strokes" });
  #cursor = h("canvas");
  #canvases = [this.#photo, this.#prediction, this.#strokes, this.#cursor];
  element = h("div", { class: "stage", role: "img", "aria-label": "Image" }, ...this.#canvases);
  #sampler = new Sampler();
  /** @type {Map<HTMLCanvasElement, unknown[]>} */
  #drawn = new Map();
  /** @type {WeakMap<Bytes, boolean>} */
  #dense = new WeakMap();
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
      const isOverlay = canvas === this.#prediction || canvas === this.#strokes;
      canvas.width = Math.round(width * (isOverlay ? coarse : devicePixelRatio));
      canvas.height = Math.round(height * (isOverlay ? coarse : devicePixelRatio));
    }
    this.#drawn.clear();
    this.desk.viewport.resize(width, height);
    this.desk.moved();
    this.#draw();
  }

  #draw() {
    const { sheet, store, outbox } = this.desk;
    const { overlay, opacity, isHidden, brightness, contrast, tool } = store.choices;
    const layers = sheet?.layers ?? [];
    const colours = store.state.classes.map((one) => one.value + one.colour).join();
    const kind = overlay === "doubts" ? "doubts" : "labels";
    const answers = layers.map((layer) => (store.state.has_model ? layer[kind] : undefined));
    const strokes = layers.map((layer) => layer.strokes);
    const unsaved = outbox.entries.filter((one) => one.image === sheet?.image).map((o) => o.edit);
    const { stroke } = this.tools;
    const drawings = [...unsaved, ...(stroke ? [stroke] : [])].filter((edit) => "value" in edit);
    const isDense = this.#isDense(strokes[0]);
    /** @type {(canvas: HTMLCanvasElement, planes: (Bytes | undefined)[]) => Sampler} */
    const sampled = (canvas, planes) =>
      this.#sampler.sample(
        canvas,
        this.desk.viewport,
        layers.map((layer, place) => [layer.window, planes[place]]),
      );
    /** @type {(canvas: HTMLCanvasElement, planes: (Bytes | undefined)[], thin: boolean) => ImageData} */
    const coloured = (canvas, planes, thin) => {
      const [table, values] = [classColours(store.state.classes), sampled(canvas, planes)];
      const reach = Math.round((1.3 * canvas.width) / this.desk.viewport.stage.width);
      return thin ? values.outlined(table, Math.max(1, reach)) : values.filled(table);
    };

    this.#update(this.#photo, layers, (context) => {
      for (const { photo, window } of layers) {
        context.imageSmoothingEnabled = this.desk.viewport.scale * window.step < 3;
        const { left, top, columns, rows, step } = window;
        context.drawImage(photo, left, top, columns * step, rows * step);
      }
    });
    this.#update(this.#prediction, [colours, overlay, ...answers], (context) => {
      const picture =
        overlay === "doubts"
          ? sampled(context.canvas, answers).filled(DOUBT_COLOURS)
          : coloured(context.canvas, answers, overlay === "outlines");
      context.putImageData(picture, 0, 0);
    });
    const isOutlined = isDense && overlay !== "fill";
    const progress = [drawings.length, stroke?.points.length];
    this.#update(this.#strokes, [colours, isOutlined, ...progress, ...strokes], (context) => {
      context.putImageData(coloured(context.canvas, strokes, isOutlined), 0, 0);
      for (const one of drawings) draw(context, one, this.#colourOf(one.value));
    });
    this.#update(this.#cursor, [{}], (context) => this.#drawCursor(context));

    // Under a full mask, the prediction would only muddy the colours.
    const isCovered = isDense && overlay !== "doubts";
    const shown = overlay === "fill" ? opacity : 1;
    this.#photo.style.filter = `brightness(${2 ** brightness}) contrast(${2 ** contrast})`;
    this.#prediction.style.opacity = `${isHidden || isCovered ? 0 : shown}`;
    this.#strokes.style.opacity = `${isHidden && !stroke ? 0 : isDense ? shown : 0.92}`;
    this.element.dataset.tool = tool;
    this.element.setAttribute("aria-disabled", `${!this.desk.canPaint}`);
    this.element.setAttribute("aria-busy", `${!this.desk.isCurrent}`);
  }

  /**
   * @param {HTMLCanvasElement} canvas
   * @param {unknown[]} inputs
   * @param {(context: CanvasRenderingContext2D) => void} paint in the image's coordinates
   */
  #update(canvas, inputs, paint) {
    const { scale, x, y, stage, image } = this.desk.viewport;
    const [now, before] = [[scale, x, y, ...inputs], this.#drawn.get(canvas)];
    if (before?.length === now.length && now.every((one, at) => one === before[at])) return;
    this.#drawn.set(canvas, now);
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
    const { pointer, corners, regions } = this.tools;
    const { tool, width } = store.choices;
    const pixel = 1 / viewport.scale;
    if (!canPaint) return;
    context.fillStyle = `${store.chosenClass?.colour ?? "#ffffff"}80`;
    for (const radius of pointedAt ? [26, 32] : []) {
      trace(context, circle([pointedAt?.column ?? 0, pointedAt?.row ?? 0], radius * pixel), pixel);
    }
    if (corners.length) {
      const path = through(pointer ? [...corners, pointer] : corners);
      context.fill(path, "evenodd");
      trace(context, path, pixel);
      trace(context, circle(corners[0], 6 * pixel), pixel);
    }
    const region = pointer && tool === "region" && regions.at(pointer);
    if (region) {
      context.fill(regionPath(region));
      trace(context, region.outline, pixel);
    } else if (pointer && (tool === "brush" || tool === "eraser")) {
      trace(context, circle(pointer, width / 2), pixel);
    }
  }

  /** @param {number} value */
  #colourOf(value) {
    return this.desk.store.state.classes.find((one) => one.value === value)?.colour;
  }

  /** @param {Bytes | undefined} plane */
  #isDense(plane) {
    if (!plane) return false;
    if (!this.#dense.has(plane)) {
      let painted = 0;
      for (let at = 0; at < plane.length; at += 7) painted += plane[at] ? 7 : 0;
      this.#dense.set(plane, painted > DENSE_SHARE * plane.length);
    }
    return Boolean(this.#dense.get(plane));
  }
}
