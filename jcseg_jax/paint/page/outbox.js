// The edits that the server has not yet saved. The browser keeps them through a reload.
import { counted, randomId } from "./dom.js";

/** @import { Store } from "./store.js" */

const BATCH = 50;
const BATCH_CHARACTERS = 1 << 20;

export class Outbox {
  /** @type {Unsaved[]} */
  entries = [];
  /** @type {Set<Unsaved>} */
  #unstored = new Set();
  #prefix;
  #time = 0;

  /** @param {string} id of the painter's folder */
  constructor(id) {
    this.#prefix = `jcseg-paint:${id}:`;
  }

  /**
   * With what an earlier page has left. The images may have other names and places by now.
   * @param {Store} store
   * @param {string} kind tells it from the page's other outboxes
   */
  static async open(store, kind = "") {
    const outbox = new Outbox(store.opening.id + kind);
    const kept = outbox.#stored();
    if (!kept.length) return outbox;
    const keys = [...new Set(kept.map((entry) => entry.key))];
    const { result } = await store.send("locate", { keys });
    const images = /** @type {{images: (number | null)[]} | undefined} */ (result)?.images ?? [];
    for (const { key, edit } of kept) {
      const image = images[keys.indexOf(key)] ?? -1;
      if (image >= 0) outbox.entries.push({ image, key, edit: { ...edit, kept: true } });
    }
    const waiting = kept.length - outbox.entries.length;
    if (waiting) {
      const edits = counted(waiting, "edit");
      const text = `Not saved: ${edits} of images that are missing or changed.`;
      store.tell({ text: `${text} This browser keeps them until the images are back.` });
    }
    return outbox;
  }

  /** Whether all entries would outlive this page. */
  get isKept() {
    return this.#unstored.size === 0;
  }

  /**
   * @param {number} image
   * @param {Edit} edit
   * @param {string} key of the image's content, without which a later page could not place the edit
   */
  add(image, edit, key) {
    this.#time = Math.max(Date.now() / 1000, this.#time + 1e-4);
    const entry = { image, key, edit: { ...edit, id: randomId(), time: this.#time } };
    this.entries.push(entry);
    const text = JSON.stringify(entry);
    if (!key || !withStorage((storage) => storage.setItem(this.#prefix + entry.edit.id, text))) {
      this.#unstored.add(entry);
    }
  }

  /** The first few, all of one image. */
  batch() {
    const [first] = this.entries;
    let characters = 0;
    const end = this.entries.findIndex(({ image, edit }, place) => {
      characters += JSON.stringify(edit).length;
      const isFull = place === BATCH || characters > BATCH_CHARACTERS;
      return place > 0 && (image !== first.image || isFull);
    });
    return this.entries.slice(0, end < 0 ? undefined : end);
  }

  /** @param {number} count of the first entries, which need not be sent again */
  settle(count) {
    for (const entry of this.entries.splice(0, count)) {
      this.#unstored.delete(entry);
      withStorage((storage) => storage.removeItem(this.#prefix + entry.edit.id));
    }
  }

  #stored() {
    /** @type {Unsaved[]} */
    const entries = [];
    withStorage((storage) => {
      const names = Object.keys(storage).filter((name) => name.startsWith(this.#prefix));
      for (const name of names) entries.push(JSON.parse(storage[name]));
    });
    return entries.sort((one, other) => one.edit.time - other.edit.time);
  }
}

/**
 * Whether it worked. The storage may be full, and a notebook's frame may have none.
 * @param {(storage: Storage) => void} action
 */
function withStorage(action) {
  try {
    action(localStorage);
    return true;
  } catch {
    return false;
  }
}
