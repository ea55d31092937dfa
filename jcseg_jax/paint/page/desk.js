// The open image: saves its edits, and keeps its photo, strokes and prediction up to date.
import { pause } from "./dom.js";
import { Viewport } from "./viewport.js";

/** @import { Outbox } from "./outbox.js" */
/** @import { Store } from "./store.js" */

const DETAIL_CELLS = 4e6;
const SETTLING_MILLISECONDS = 120;
/** A layer's planes, before any has arrived. */
const UNREAD = {
  strokes: undefined,
  objects: undefined,
  neighbours: undefined,
  labels: undefined,
  doubts: undefined,
  read: -1,
  peeked: -1,
  predicted: -1,
};

/** @param {Bytes} packed */
export async function inflate(packed) {
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

/** @param {Bytes} file */
export const decode = (file) => createImageBitmap(new Blob([file]));

export class Desk {
  /** @type {Sheet | undefined} */
  sheet;
  /** @type {Suggestion | undefined} */
  pointedAt;
  /** In the open image. @type {Unsaved | undefined} */
  lastEdit;
  /** Why the image cannot be painted, why edits wait, and why there is no prediction. */
  faults = /** @type {{image?: Fault, saving?: Fault, model?: Fault}} */ ({});
  /** A stroke is then meant for a class that has no value yet. */
  awaitsClass = false;
  canUndo = false;
  canRedo = false;
  /** In the open image. */
  objectCount = 0;
  predictingSince = 0;
  viewport = new Viewport();
  #opened = -1;
  #detailTimer = 0;
  /** Runs while the user steps through a stack. The model sees no slice that is only passed. */
  #stepTimer = 0;
  #hasStepped = false;

  /**
   * @param {Store} store
   * @param {Outbox} outbox
   * @param {number} image
   */
  constructor(store, outbox, image) {
    this.store = store;
    this.outbox = outbox;
    this.image = image;
    store.watch(() => this.#work());
  }

  get stack() {
    return this.store.stacks[this.image];
  }

  /** A stroke just after a step does not wait for the slice. */
  get canPaint() {
    const isReady = this.#hasStepped || Boolean(this.sheet?.layers[0].strokes);
    return isReady && !this.faults.image && !this.isChanged;
  }

  /** Whether the user has stopped stepping, and still sees another slice's photo. */
  get isBehind() {
    return !this.#stepTimer && Boolean(this.sheet?.layers.some((at) => at.image !== this.image));
  }

  /** Whether the image is no longer the one that was painted, and the user has yet to answer. */
  get isChanged() {
    return this.store.state.changed.includes(this.image);
  }

  /** The user's, if they are as many as the image has. The server chooses alike. */
  get channels() {
    const [chosen, usual] = [this.store.choices.channels, this.sheet?.channels ?? []];
    return chosen.length === usual.length ? chosen : usual;
  }

  /** Whether all is saved, and the prediction is that of the latest edit. */
  get isCurrent() {
    const due = [this.outbox.entries, this.#unread(), this.#unpeeked(), this.#unpredicted()];
    return Boolean(this.sheet?.key) && !this.#outdated() && due.every(({ length }) => !length);
  }

  /**
   * @param {number} image
   * @param {Suggestion} [place]
   */
  open(image, place) {
    if (image < 0 || image >= this.store.opening.titles.length) return;
    this.pointedAt = place;
    this.store.passing = undefined;
    if (image !== this.image || this.faults.image) {
      const isStep = this.stack && this.stack === this.store.stacks[image];
      if (isStep && this.sheet && !this.faults.image && !this.store.offline)
        this.#stepTo(image, this.sheet);
      else this.#putAway();
      Object.assign(this, { image, canUndo: false, canRedo: false, objectCount: 0 });
      this.faults = { saving: this.faults.saving };
      this.lastEdit = undefined;
      this.#opened = -1;
    }
    this.#arrive();
  }

  /** @param {Edit} edit */
  edit(edit) {
    if (!this.canPaint || !this.sheet) return;
    this.pointedAt = this.store.passing = undefined;
    this.outbox.add(this.image, edit, this.sheet.key);
    this.lastEdit = this.outbox.entries.at(-1);
    this.store.changed();
  }

  /** Until all edits are saved, or cannot be. */
  async saving() {
    while (this.outbox.entries.length && !this.faults.saving) await pause(20);
  }

  /** After a zoom or a pan. A large image gets a finer layer once the view rests. */
  moved() {
    clearTimeout(this.#detailTimer);
    this.#detailTimer = setTimeout(() => this.#fetchDetail(), SETTLING_MILLISECONDS);
    this.store.changed();
  }

  /**
   * The layers stay, so that the picture does not blink.
   * @param {number} image
   * @param {Sheet} sheet
   */
  #stepTo(image, sheet) {
    for (const layer of sheet.layers) Object.assign(layer, UNREAD);
    this.sheet = { ...sheet, image, key: "" };
    this.#hasStepped = true;
    clearTimeout(this.#stepTimer);
    this.#stepTimer = setTimeout(() => {
      this.#stepTimer = 0;
      this.store.changed();
    }, SETTLING_MILLISECONDS);
  }

  #putAway() {
    for (const layer of this.sheet?.layers ?? []) layer.photo.close();
    this.sheet = undefined;
    this.#hasStepped = false;
  }

  #arrive() {
    const { pointedAt, sheet } = this;
    if (sheet && pointedAt) this.viewport.reveal([pointedAt.column, pointedAt.row]);
    this.moved();
  }

  #work() {
    // While questions hide the image, the model has better things to do.
    const isShown = this.store.choices.step === "paint";
    const isUnread = isShown && this.#unread().length > 0;
    const isDue = this.#opened !== this.image && !this.#stepTimer;
    if (isDue) this.store.once("image", () => this.#fetchImage());
    if (this.outbox.entries.length || isUnread) this.store.once("edit", () => this.#save());
    if (isShown && this.#unpeeked().length) this.store.once("peek", () => this.#peek());
    if (isShown && this.#unpredicted().length) this.store.once("predict", () => this.#predict());
    if (this.#outdated()) this.store.once("photo", () => this.#fetchPhoto());
  }

  /** The finest layer whose photo shows another slice, or other channels than are chosen. */
  #outdated() {
    return this.sheet?.layers.findLast(
      ({ image, channels }) => image !== this.image || channels !== this.store.choices.channels,
    );
  }

  #unread() {
    const layers = this.faults.image ? [] : (this.sheet?.layers ?? []);
    return layers.filter((layer) => layer.read < this.store.state.revision);
  }

  #unpeeked() {
    const { state, choices } = this.store;
    const layers = this.stack && choices.showsNeighbours ? (this.sheet?.layers ?? []) : [];
    return layers.filter((layer) => layer.peeked < state.revision);
  }

  #unpredicted() {
    const { state, choices } = this.store;
    const layers =
      state.has_model && !this.faults.image && this.sheet?.key ? this.sheet.layers : [];
    const lacksDoubts = (/** @type {Layer} */ layer) =>
      choices.overlay === "doubts" && layer.labels && !layer.doubts;
    return layers.filter((layer) => layer.predicted < state.revision || lacksDoubts(layer));
  }

  async #fetchImage() {
    const { image, store } = this;
    const { channels } = store.choices;
    const { result, error, buffers } = await store.send("image", { image, channels });
    if (error?.kind === "offline") return error;
    const photo = error ? undefined : await decode(buffers[0]);
    if (image !== this.image) return void photo?.close();
    this.#opened = image;
    this.faults.image = error;
    if (!photo) return void this.#putAway();
    const { window, ...facts } = /** @type {Sheet & {window: Grid}} */ (result);
    const { width, height } = facts;
    if (this.sheet?.width === width && this.sheet.height === height) {
      Object.assign(this.sheet, facts);
      return void photo.close();
    }
    this.#putAway();
    this.sheet = { ...facts, image, layers: [{ window, photo, image, channels, ...UNREAD }] };
    store.choices.width ||= Math.max(2, Math.round(Math.sqrt(width * height) / 90));
    this.viewport.show(width, height);
    this.#arrive();
  }

  async #fetchPhoto() {
    const [layer, { image, store }] = [this.#outdated(), this];
    const { channels } = store.choices;
    if (!layer) return;
    const { error, buffers } = await store.send("photo", { image, window: layer.window, channels });
    if (error) return error;
    const [before, photo] = [layer.photo, await decode(buffers[0])];
    Object.assign(layer, { photo, image, channels });
    before.close();
  }

  async #fetchDetail() {
    const { sheet } = this;
    const window = this.viewport.visible(DETAIL_CELLS, devicePixelRatio);
    if (!sheet || !window || window.step >= sheet.layers[0].window.step) return;
    const isSame = JSON.stringify(window) === JSON.stringify(sheet.layers[1]?.window);
    if (isSame || this.store.running.has("detail")) return;
    await this.store.once("detail", async () => {
      const [{ image }, { channels }] = [sheet, this.store.choices];
      const { error, buffers } = await this.store.send("photo", { image, window, channels });
      if (error) return error;
      const photo = await decode(buffers[0]);
      if (sheet !== this.sheet) return void photo.close();
      sheet.layers[1]?.photo.close();
      sheet.layers[1] = { window, photo, image, channels, ...UNREAD };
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
    const { state, refusals, notices, can_undo, can_redo, objects } = /** @type {Saved} */ (result);
    for (const [place, layer] of image === this.image ? layers.entries() : []) {
      Object.assign(layer, {
        strokes: planes[place],
        objects: planes[layers.length + place],
        read: state.revision,
      });
    }
    if (image === this.image)
      Object.assign(this, { canUndo: can_undo, canRedo: can_redo, objectCount: objects });
    store.receive(state);
    const [remark] = [...refusals, ...notices];
    if (remark) store.remark(remark);
  }

  /** Reads the neighbours' strokes. One that cannot be read says so when it is opened. */
  async #peek() {
    const [layers, { store, image, stack }] = [this.#unpeeked(), this];
    const [{ revision, labelled }, windows] = [store.state, layers.map((layer) => layer.window)];
    const beside = [-1, 1].map((steps) => stack?.moved(image, steps) ?? image);
    const wanted = beside.filter((other) => other !== image && labelled.includes(other));
    const replies = await Promise.all(
      wanted.map((other) => store.send("edit", { image: other, edits: [], windows })),
    );
    if (store.offline) return store.offline;
    for (const [place, layer] of layers.entries()) {
      const planes = replies.flatMap(({ buffers }) => buffers[place] ?? []);
      const neighbours = await Promise.all(planes.map(inflate));
      if (image === this.image) Object.assign(layer, { neighbours, peeked: revision });
    }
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
    if (image !== this.image) return;
    this.faults.model = error;
    const predicted = error ? asked : /** @type {{revision: number}} */ (result).revision;
    for (const [place, layer] of layers.entries()) {
      const doubts = planes[layers.length + place];
      Object.assign(layer, { labels: planes[place], doubts, predicted });
    }
  }
}
