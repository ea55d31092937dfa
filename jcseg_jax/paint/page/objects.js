// The Object tool. A click or a box labels an object at once, and until the next edit further
// clicks correct it.
import { valueAt } from "./planes.js";
import { circle, covers, distance, regionPaths, through, trace } from "./shapes.js";
import { Sights } from "./sights.js";

/** @import { Sight } from "./sights.js" */
/** @import { Tools } from "./tools.js" */
/** @typedef {{sight: Sight, prompt: Prompt, corrects?: boolean}} Question */
/** @typedef {Question & {outline: Outline, value: number, entry?: Unsaved}} Labelled */

// On the stage. A smaller drag is a click that has slipped.
const REACH_PIXELS = 8;
// An outline that spans less of the view has few of SAM's cells.
const LEAST_SHARE = 1 / 40;
// In the side of a square as large as the object. The middles of two that touch are further apart.
const OTHER_PLACE = 0.4;
const KEPT_AIMS = 500;

export class ObjectTool {
  holdsShift = false;
  /** @type {(Question & {key: string, outline?: Outline}) | undefined} */
  #shown;
  /** @type {Labelled | undefined} */
  #labelled;
  /** The area of each class's last object. @type {Map<number, number>} */
  #usual = new Map();
  /** The wheel's choice, which holds while the pointer stays in that outline. */
  #wheeled = /** @type {{size: number, sight: Sight, outline: Outline} | undefined} */ (undefined);
  /** Where the latest objects were clicked. */
  #aimed = /** @type {{image: number, value: number, size: number, aims: Point[]}[]} */ ([]);
  #isAsking = false;
  #isWidening = false;
  #clicks = Promise.resolve();

  /** @param {Tools} tools */
  constructor(tools) {
    this.tools = tools;
    this.desk = tools.desk;
    this.sights = new Sights(this.desk);
    this.desk.store.watch(() => this.follow());
  }

  get isChosen() {
    return this.desk.store.choices.tool === "object" && this.desk.canPaint;
  }

  /** The object that clicks can still correct. */
  get open() {
    const { lastEdit } = this.desk;
    return this.isChosen && lastEdit && lastEdit === this.#labelled?.entry
      ? this.#labelled
      : undefined;
  }

  /** Whether what is shown answers the pointer's present place. */
  get isCurrent() {
    const question = this.#question();
    return !question || keyOf(question) === this.#shown?.key;
  }

  /** What `draw` depends on. */
  get drawn() {
    return [this.#shown, this.sights.now, this.#box?.join(), this.open];
  }

  get activity() {
    const [{ now, fault }, { download }] = [this.sights, this.desk.store.state];
    if (this.#isWidening) return "Outlining the object beyond the view…";
    if (!this.isChosen || !now.coarse || now.isEncoded) return "";
    if (download) {
      const [done, total] = [download.done, download.total].map((bytes) => Math.round(bytes / 1e6));
      return `Downloading the model for outlines, once: ${done} of ${total} MB…`;
    }
    if (!now.hasRegions) return "Finding the regions…";
    return fault ? "" : "Preparing finer outlines…";
  }

  get hint() {
    const [{ now, fault }, { open }] = [this.sights, this];
    const { window } = now.values;
    if (!now.isReady) return "The first, rough outlines are on their way. You can click already.";
    if (fault) return "These outlines are rough, as their model is missing. The notes say why.";
    if (!now.isEncoded) return "These outlines are rough. Finer ones follow in a moment.";
    const { name = "an object", background } = this.desk.store.chosenClass ?? {};
    if (background) return `Clicks label “${name}”, which has no objects and goes around yours.`;
    if (!open || !window)
      return `Click to outline “${name}”, or drag a box. The wheel offers other outlines.`;
    if (
      open.outline.size < LEAST_SHARE ** 2 * window.rows * window.columns * window.step ** 2 &&
      window.columns > 256
    ) {
      return "Objects this small get finer outlines if you zoom in, with Ctrl and the wheel.";
    }
    return "Click the next. Shift+click adds to the last, and a right click takes away.";
  }

  /** Asks for the outline at the pointer. Places that it has left meanwhile are passed over. */
  async follow() {
    const [wheeled, { pointer, pressed }] = [this.#wheeled, this.tools];
    const stays =
      wheeled?.sight === this.sights.now &&
      pointer &&
      (pressed || covers(wheeled.outline, pointer));
    if (!stays) this.#wheeled = undefined;
    const question = this.#question();
    if (!question) this.#shown = undefined;
    if (!question || this.#isAsking || keyOf(question) === this.#shown?.key) return;
    this.#isAsking = true;
    const key = keyOf(question);
    const outline = await question.sight.outline(question.prompt);
    this.#isAsking = false;
    this.#shown = { ...question, key, outline };
    if (outline && this.#wheeled && this.#wheeled.size === question.prompt.size)
      this.#wheeled.outline = outline;
    this.desk.store.changed();
  }

  /** Of the button that `tools.pressed` tells of. */
  release() {
    const { desk, tools } = this;
    const [{ pressed }, box, holdsShift] = [tools, this.#box, this.holdsShift];
    if (!pressed) return;
    const point = desk.viewport.toImage(pressed.place);
    const [{ now }, ready] = [this.sights, this.sights.ready()];
    // Each may correct the object of the one before.
    this.#inTurn(async () => {
      await ready;
      if (now.values.image !== desk.image)
        return desk.store.remark(
          "A click in the last image came before its outlines, and is lost.",
        );
      const question = this.#asked(now, point, box, pressed.value === 0, holdsShift);
      if (!question.corrects && !pressed.value && !box && this.#objectAt(point))
        desk.edit({ kind: "remove", point });
      else if (question.sight.isReady) await this.#label(question, pressed.value);
      else desk.store.remark("That view was left before it had outlines. Click again.");
    });
  }

  /**
   * To the next larger or smaller alternative: at the pointer, or else of the open object.
   * @param {boolean} isUp
   */
  step(isUp) {
    const shown = this.#shown;
    /** @type {(outline: Outline) => number} */
    const next = ({ size, sizes }) =>
      (isUp ? sizes.find((other) => other > size) : sizes.findLast((other) => other < size)) ??
      size;
    if (shown?.outline && !shown.corrects) {
      this.#wheeled = { size: next(shown.outline), sight: shown.sight, outline: shown.outline };
      return void this.follow();
    }
    this.#inTurn(async () => {
      const { open } = this;
      const size = open && next(open.outline);
      if (!open || !size || size === open.outline.size) return;
      await this.#label({ ...open, prompt: { ...open.prompt, size }, corrects: true }, open.value);
    });
  }

  /**
   * @param {CanvasRenderingContext2D} context with the class's colour
   * @param {number} pixel the size of one of the stage's
   */
  draw(context, pixel) {
    const [shown, box, { open }] = [this.#shown, this.#box, this];
    if (shown?.outline && (shown.sight === this.sights.now || shown.corrects)) {
      const { area, edge } = regionPaths(shown.outline);
      context.fill(area);
      trace(context, edge, pixel);
    }
    if (box) {
      const [[left, top], [right, bottom]] = box;
      trace(context, through([box[0], [right, top], box[1], [left, bottom], box[0]]), pixel);
    }
    for (const [points, colour] of /** @type {const} */ ([
      [open?.prompt.inside, "white"],
      [open?.prompt.outside, "#e5484d"],
    ])) {
      context.fillStyle = colour;
      for (const dot of (points ?? []).map((point) => circle(point, 3 * pixel))) {
        trace(context, dot, pixel);
        context.fill(dot);
      }
    }
  }

  /** @returns {[Point, Point] | undefined} */
  get #box() {
    const { pressed, place, pointer } = this.tools;
    if (!this.isChosen || !pressed || !place || !pointer) return undefined;
    const isDragged = distance(place, pressed.place) > REACH_PIXELS;
    return isDragged ? [this.desk.viewport.toImage(pressed.place), pointer] : undefined;
  }

  /** What a release would label. There is none while the pointer rests on the last click. */
  #question() {
    const [{ pressed, pointer }, box, { open }] = [this.tools, this.#box, this];
    if (!this.isChosen || !pointer) return undefined;
    const point = pressed ? this.desk.viewport.toImage(pressed.place) : pointer;
    const { width, height } = this.desk.viewport.image;
    const isOnImage = point[0] >= 0 && point[1] >= 0 && point[0] < width && point[1] < height;
    const { inside = [], outside = [], box: corners = [] } = open?.prompt ?? {};
    const rests = [...inside, ...outside, ...corners].some((click) => this.#isNear(click, point));
    if (!box && (rests || !isOnImage)) return undefined;
    const question = this.#asked(
      this.sights.now,
      point,
      box,
      pressed?.value === 0,
      this.holdsShift,
    );
    return question.sight.isReady ? question : undefined;
  }

  /**
   * @param {Sight} now
   * @param {Point} point
   * @param {[Point, Point] | undefined} box
   * @param {boolean} erases
   * @param {boolean} holdsShift
   * @returns {Question}
   */
  #asked(now, point, box, erases, holdsShift) {
    const [{ open }, { clicking, value }] = [this, this.desk.store.choices];
    const centre = /** @type {Point} */ (point.map((at) => Math.floor(at) + 0.5));
    const isOnClick = open?.prompt.inside.some((click) => this.#isNear(click, point));
    const cuts = erases && !box && !isOnClick && open && covers(open.outline, point);
    if (!open || !(cuts || holdsShift || (clicking !== "new" && !erases))) {
      const prompt = box
        ? { inside: [], outside: [], box }
        : this.#clicked(centre, erases ? 0 : value);
      return { sight: now, prompt: { ...prompt, size: this.#wheeled?.size } };
    }
    const sight = now.isEncoded && now.holds(open.outline.window) ? now : open.sight;
    const side = erases || (clicking === "take" && !holdsShift) ? "outside" : "inside";
    const more = box ? { box } : { [side]: [...open.prompt[side], centre] };
    // SAM ranks well once it has more than one click, and the regions keep their size.
    const size = sight.isEncoded ? undefined : open.outline.size;
    return {
      sight,
      prompt: {
        ...open.prompt,
        ...more,
        size,
        usual: undefined,
        before: box ? undefined : { ...open.prompt, size: open.outline.size },
      },
      corrects: true,
    };
  }

  /**
   * A click in another place of an object says that it is two.
   * @param {Point} point
   * @param {number} value
   * @returns {Prompt}
   */
  #clicked(point, value) {
    const [number, { image }] = [this.#objectAt(point), this.desk];
    const earlier = this.#aimed.findLast(
      (at) =>
        number && at.image === image && at.value === value && this.#objectAt(at.aims[0]) === number,
    );
    const isSecond = earlier?.aims.every(
      (aim) => distance(aim, point) > OTHER_PLACE * Math.sqrt(earlier.size),
    );
    if (earlier && isSecond)
      return { inside: [point], outside: earlier.aims, usual: earlier.size / 2 };
    return { inside: [point], outside: [], usual: this.#usual.get(value) };
  }

  /**
   * A number that tells it from its neighbours, or 0.
   * @param {Point} point
   */
  #objectAt(point) {
    const numbers = this.desk.sheet?.layers.map((at) => valueAt(at.window, at.objects, point));
    return numbers?.findLast(Boolean) ?? 0;
  }

  /**
   * @param {Question} asked
   * @param {number} chosen the class of a new object
   */
  async #label(asked, chosen) {
    const [{ desk }, { image, sheet }, shown] = [this, this.desk, this.#shown];
    const open = asked.corrects ? this.open : undefined;
    const value = open?.value ?? chosen;
    const isShown = shown?.key === keyOf(asked);
    const seen = isShown ? shown.outline : await asked.sight.outline(asked.prompt);
    if (!seen || !sheet) return;
    const { outline, ...question } = await this.#whole({ ...asked, outline: seen }, value);
    const [{ window, runs }, { sight, prompt }] = [outline, question];
    const [aims, view, replaces] = [aimsOf(prompt), sight.values.window, open?.entry?.edit.id];
    /** @type {Edit} */
    const edit = { kind: "object", value, window, runs, aims, view, replaces };
    if (image !== desk.image) return desk.outbox.add(image, edit, sheet.key);
    desk.edit(edit);
    this.#wheeled = undefined;
    this.#usual.set(value, outline.size);
    this.#aimed = [...this.#aimed.slice(-KEPT_AIMS), { image, value, size: outline.size, aims }];
    this.#labelled = value ? { ...question, outline, value, entry: desk.lastEdit } : undefined;
    desk.store.changed();
  }

  /**
   * An object that the view cuts off is sought again in a wider one.
   * @param {Question & {outline: Outline}} seen
   * @param {number} value
   */
  async #whole(seen, value) {
    const [{ store }, { wider }] = [this.desk, seen.outline];
    const hasObjects = store.state.classes.some((at) => at.value === value && !at.background);
    if (!wider || !hasObjects) return seen;
    this.#isWidening = true;
    store.changed();
    const sight = await seen.sight.widened(wider);
    const outline = await sight.outline(seen.prompt);
    this.#isWidening = false;
    store.changed();
    return outline && !outline.wider ? { ...seen, sight, outline } : seen;
  }

  /** @param {() => Promise<void>} action */
  #inTurn(action) {
    this.#clicks = this.#clicks.then(action, action);
  }

  /** @type {(click: Point, point: Point) => boolean} */
  #isNear(click, point) {
    const { scale } = this.desk.viewport;
    return distance(click, point) < Math.max(REACH_PIXELS / scale, 1);
  }
}

/**
 * Where the user has pointed. Objects elsewhere stay as they are.
 * @param {Prompt} prompt
 * @returns {Point[]}
 */
function aimsOf({ box, inside }) {
  return box ? [[(box[0][0] + box[1][0]) / 2, (box[0][1] + box[1][1]) / 2], ...inside] : inside;
}

/** @param {Question} question */
const keyOf = ({ sight, prompt }) => JSON.stringify([sight.key, sight.isEncoded, prompt]);
