// The part of the image that is in sight, which the server prepares for outlines once it rests.
import { inflate } from "./desk.js";
import { pause } from "./dom.js";
import { Hierarchy } from "./regions.js";

/** @import { Desk } from "./desk.js" */
/** @import { Store } from "./store.js" */

const REGION_CELLS = 400_000;
const ENCODED_CELLS = 2_200_000;
const SETTLING_MILLISECONDS = 150;

export class Sight {
  /** @type {Hierarchy | undefined} */
  hierarchy;
  hasRegions = false;
  isEncoded = false;

  /**
   * @param {Store} store
   * @param {{image: number, window?: Grid, channels: Channel[]}} values
   * @param {Grid} [coarse] the window for rough outlines
   */
  constructor(store, values, coarse) {
    this.store = store;
    this.coarse = coarse;
    this.values = values;
    this.key = JSON.stringify(values);
  }

  /** @param {Desk} desk */
  static of({ image, viewport, store }) {
    const [window, { channels }] = [viewport.visible(ENCODED_CELLS, 2), store.choices];
    return new Sight(store, { image, window, channels }, viewport.visible(REGION_CELLS, 1));
  }

  /**
   * Another part of the image, once SAM has seen it.
   * @param {Grid} window
   */
  async widened(window) {
    const sight = new Sight(this.store, { ...this.values, window });
    sight.isEncoded = !(await this.store.send("encode_view", sight.values)).error;
    return sight;
  }

  get isReady() {
    return this.hasRegions || this.isEncoded;
  }

  /**
   * SAM's, or else a rough one.
   * @param {Prompt} prompt
   */
  async outline(prompt) {
    const reply =
      this.isEncoded && (await this.store.send("outline", { ...this.values, clicks: prompt }));
    if (reply && !reply.error) return /** @type {Outline} */ (reply.result);
    return this.hierarchy?.outline(prompt);
  }

  /** @param {Grid} part */
  holds({ top, left, rows, columns, step }) {
    const { window } = this.values;
    if (!window || top < window.top || left < window.left) return false;
    const [bottom, right] = [top + rows * step, left + columns * step];
    return (
      bottom <= window.top + window.rows * window.step &&
      right <= window.left + window.columns * window.step
    );
  }
}

export class Sights {
  /** Why there is no SAM. Choosing the tool again tries again. @type {Fault | undefined} */
  fault;
  /** @type {Set<string>} */
  #asking = new Set();
  #timer = 0;

  /** @param {Desk} desk */
  constructor(desk) {
    this.desk = desk;
    this.now = Sight.of(desk);
    desk.store.watch(() => {
      const sight = Sight.of(desk);
      if (desk.store.choices.tool !== "object") this.fault = undefined;
      if (sight.key !== this.now.key) {
        this.now = sight;
        clearTimeout(this.#timer);
        this.#timer = setTimeout(() => this.#rest(), SETTLING_MILLISECONDS);
      }
      if (!this.#timer) this.#prepare();
    });
  }

  /** Until the present one has outlines, or is no longer being prepared. */
  async ready() {
    const [sight, { store }] = [this.now, this.desk];
    const isAwaited = () => sight === this.now && store.choices.tool === "object" && !store.offline;
    while (!sight.isReady && isAwaited()) await pause(20);
  }

  #rest() {
    this.#timer = 0;
    this.#prepare();
  }

  #prepare() {
    const [sight, { store, sheet }] = [this.now, this.desk];
    const { coarse, values } = sight;
    if (
      store.choices.tool !== "object" ||
      !sheet ||
      !coarse ||
      store.choices.step !== "paint" ||
      store.offline
    )
      return;
    if (!sight.hasRegions) {
      this.#ask("regions", { ...values, window: coarse }, async ({ result, error, buffers }) => {
        if (error) store.remark(error.message);
        else {
          const superpixels = new Uint16Array((await inflate(buffers[0])).buffer);
          const { parents } = /** @type {{parents: number[]}} */ (result);
          sight.hierarchy = new Hierarchy(coarse, superpixels, parents);
        }
        sight.hasRegions = true;
      });
    }
    if (!sight.isEncoded && !this.fault) {
      this.#ask("encode_view", values, ({ error }) => {
        this.fault = error;
        sight.isEncoded = !error;
      });
    }
  }

  /**
   * One of a kind at a time, so that views that were only passed through cost nothing.
   * @param {string} method
   * @param {object} values
   * @param {(reply: Reply) => unknown} take
   */
  async #ask(method, values, take) {
    if (this.#asking.has(method)) return;
    this.#asking.add(method);
    const reply = await this.desk.store.send(method, values);
    if (reply.error?.kind !== "offline") await take(reply);
    this.#asking.delete(method);
    this.desk.store.changed();
  }
}
