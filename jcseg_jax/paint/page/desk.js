// The open image: saves its edits, and keeps its photo, strokes and prediction up to date.
import { Outbox } from "./outbox.js";
import { Viewport } from "./viewport.js";

/** @import { Store } from "./store.js" */

const RETRY_MILLISECONDS = 1000;
const DETAIL_CELLS = 4e6;
const SETTLING_MILLISECONDS = 120;

/** @param {Bytes} packed */
export async function inflate(packed) {
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

/** @param {Bytes} file */
export const decode = (file) => createImageBitmap(new Blob([file]));

export class Desk {
  image = 0;
  /** @type {Sheet | undefined} */
  sheet;
  /** @type {Suggestion | undefined} */
  pointedAt;
  /** Why the image cannot be painted, why edits wait, and why there is no prediction. */
  faults = /** @type {{image?: Fault, saving?: Fault, model?: Fault}} */ ({});
  canUndo = false;
  canRedo = false;
  predictingSince = 0;
  viewport = new Viewport();
  /** @type {Set<string>} */
  #running = new Set();
  #opened = -1;
  #detailTimer = 0;

  /** @param {Store} store */
  constructor(store) {
    this.store = store;
    this.outbox = new Outbox(store.opening.id);
    store.watch(() => this.#work());
  }

  get canPaint() {
    return Boolean(this.sheet?.layers[0].strokes) && !this.faults.image;
  }

  /** Whether all is saved, and the prediction is that of the latest edit. */
  get isCurrent() {
    const waits = this.outbox.entries.length > 0 || this.#unread().length > 0;
    return Boolean(this.sheet) && !waits && this.#unpredicted().length === 0;
  }

  /**
   * @param {number} image
   * @param {Suggestion} [place]
   */
  open(image, place) {
    if (image < 0 || image >= this.store.opening.titles.length) return;
    this.pointedAt = place;
    if (image !== this.image || this.faults.image) {
      for (const layer of this.sheet?.layers ?? []) layer.photo.close();
      Object.assign(this, { image, sheet: undefined, canUndo: false, canRedo: false });
      this.faults = { saving: this.faults.saving };
      this.#opened = -1;
    }
    this.store.changed();
  }

  /** @param {Edit} edit */
  edit(edit) {
    if (!this.canPaint) return;
    this.pointedAt = undefined;
    this.outbox.add(this.image, edit);
    this.store.changed();
  }

  /** After a zoom or a pan. A large image gets a finer layer once the view rests. */
  moved() {
    clearTimeout(this.#detailTimer);
    this.#detailTimer = setTimeout(() => this.#fetchDetail(), SETTLING_MILLISECONDS);
    this.store.changed();
  }

  #work() {
    const isUnread = this.#unread().length > 0;
    if (this.#opened !== this.image) this.#once("image", () => this.#fetchImage());
    if (this.outbox.entries.length || isUnread) this.#once("edit", () => this.#save());
    if (this.#unpredicted().length) this.#once("predict", () => this.#predict());
  }

  /**
   * One request of a kind at a time. One that is to be tried again gives a fault.
   * @param {string} kind
   * @param {() => Promise<Fault | undefined>} request
   */
  async #once(kind, request) {
    if (this.#running.has(kind)) return;
    this.#running.add(kind);
    if (await request()) {
      this.store.changed();
      await new Promise((resolve) => setTimeout(resolve, RETRY_MILLISECONDS));
    }
    this.#running.delete(kind);
    this.store.changed();
  }

  #unread() {
    const layers = this.faults.image ? [] : (this.sheet?.layers ?? []);
    return layers.filter((layer) => layer.read < this.store.state.revision);
  }

  #unpredicted() {
    const { state, choices } = this.store;
    const layers = state.has_model && !this.faults.image ? (this.sheet?.layers ?? []) : [];
    const lacksDoubts = (/** @type {Layer} */ layer) =>
      choices.overlay === "doubts" && layer.labels && !layer.doubts;
    return layers.filter((layer) => layer.predicted < state.revision || lacksDoubts(layer));
  }

  async #fetchImage() {
    const { image, store } = this;
    const { result, error, buffers } = await store.send("image", { image });
    if (error?.kind === "offline") return error;
    const photo = error ? undefined : await decode(buffers[0]);
    if (image !== this.image) return void photo?.close();
    this.#opened = image;
    this.faults.image = error;
    if (!photo) return;
    const { width, height, window } = /** @type {Sheet & {window: Grid}} */ (result);
    this.sheet = { image, width, height, layers: [{ window, photo, read: -1, predicted: -1 }] };
    store.choices.width ||= Math.max(2, Math.round(Math.sqrt(width * height) / 90));
    this.viewport.show(width, height);
    this.moved();
  }

  async #fetchDetail() {
    const { sheet } = this;
    const window = this.viewport.visible(DETAIL_CELLS, devicePixelRatio);
    if (!sheet || !window || window.step >= sheet.layers[0].window.step) return;
    const isSame = JSON.stringify(window) === JSON.stringify(sheet.layers[1]?.window);
    if (isSame || this.#running.has("detail")) return;
    await this.#once("detail", async () => {
      const { error, buffers } = await this.store.send("photo", { image: sheet.image, window });
      if (error) return error;
      const photo = await decode(buffers[0]);
      if (sheet !== this.sheet) return void photo.close();
      sheet.layers[1]?.photo.close();
      sheet.layers[1] = { window, photo, read: -1, predicted: -1 };
    });
    this.moved();
  }

  async #save() {
    const { store, outbox, sheet } = this;
    const batch = outbox.batch();
    const image = batch[0]?.image ?? this.image;
    const layers = sheet?.image === image ? [...sheet.layers] : [];
    const { result, error, buffers } = await store.send("edit", {
      image,
      edits: batch.map((entry) => entry.edit),
      windows: layers.map((layer) => layer.window),
    });
    this.faults.saving = error?.kind === "refused" ? undefined : error;
    if (this.faults.saving) return error;
    const planes = await Promise.all(buffers.map(inflate));
    outbox.settle(batch.length);
    if (error) {
      if (batch.length) store.tell({ text: `Not saved. ${error.message}` });
      else if (image === this.image) this.faults.image = error;
      return;
    }
    /** @typedef {{state: State, refusals: string[], can_undo: boolean, can_redo: boolean}} Saved */
    const { state, refusals, can_undo, can_redo } = /** @type {Saved} */ (result);
    for (const [place, layer] of layers.entries()) {
      Object.assign(layer, { strokes: planes[place], read: state.revision });
    }
    if (image === this.image) Object.assign(this, { canUndo: can_undo, canRedo: can_redo });
    if (refusals.length) store.tell({ text: refusals[0] });
    store.receive(state);
  }

  async #predict() {
    const { store, image } = this;
    const layers = this.#unpredicted();
    const asked = store.state.revision;
    this.predictingSince = performance.now();
    const { result, error, buffers } = await store.send("predict", {
      image,
      windows: layers.map((layer) => layer.window),
      doubts: store.choices.overlay === "doubts",
    });
    const planes = await Promise.all(buffers.map(inflate));
    this.predictingSince = 0;
    if (error?.kind === "offline") return error;
    if (image === this.image) this.faults.model = error;
    const predicted = error ? asked : /** @type {{revision: number}} */ (result).revision;
    for (const [place, layer] of layers.entries()) {
      const doubts = planes[layers.length + place];
      Object.assign(layer, { labels: planes[place], doubts, predicted });
    }
  }
}
