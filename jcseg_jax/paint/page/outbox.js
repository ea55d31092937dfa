// The edits that the server has not yet saved. The browser keeps them through a reload.
import { randomId } from "./dom.js";

const BATCH = 50;
const BATCH_CHARACTERS = 1 << 20;

export class Outbox {
  /** @type {Unsaved[]} */
  entries = [];
  #prefix;

  /** @param {string} id of the folder and its images */
  constructor(id) {
    this.#prefix = `jcseg-paint:${id}:`;
    /** @type {(Unsaved & {time: number})[]} */
    const kept = [];
    this.#withStorage((storage) => {
      const keys = Object.keys(storage).filter((key) => key.startsWith(this.#prefix));
      for (const key of keys) kept.push(JSON.parse(storage[key]));
    });
    this.entries = kept.sort((one, other) => one.time - other.time);
  }

  /**
   * @param {number} image
   * @param {Edit} edit
   */
  add(image, edit) {
    const last = this.entries.at(-1);
    // No command is kept, so a stroke that is undone must not be kept either.
    if (edit.kind === "undo" && last?.image === image) this.#forget(this.#lastKept(image));
    const entry = { image, edit: { ...edit, id: randomId() } };
    this.entries.push(entry);
    if (!("value" in edit)) return;
    const text = JSON.stringify({ ...entry, time: performance.timeOrigin + performance.now() });
    this.#withStorage((storage) => storage.setItem(this.#prefix + entry.edit.id, text));
  }

  /** The first few, all of one image. Accepting goes alone, as it rests on what is saved. */
  batch() {
    const [first] = this.entries;
    let characters = 0;
    const end = this.entries.findIndex(({ image, edit }, place) => {
      characters += JSON.stringify(edit).length;
      const isApart = image !== first.image || edit.kind === "accept";
      return place > 0 && (isApart || place === BATCH || characters > BATCH_CHARACTERS);
    });
    return this.entries.slice(0, end < 0 ? undefined : end);
  }

  /** @param {number} count of the first entries, which need not be sent again */
  settle(count) {
    for (const entry of this.entries.splice(0, count)) this.#forget(entry);
  }

  /** @param {number} image */
  #lastKept(image) {
    let undone = 0;
    return this.entries.findLast(({ image: own, edit }) => {
      if (own !== image) return false;
      undone += edit.kind === "undo" ? 1 : -1;
      return undone < 0;
    });
  }

  /** @param {Unsaved | undefined} entry */
  #forget(entry) {
    if (entry) this.#withStorage((storage) => storage.removeItem(this.#prefix + entry.edit.id));
  }

  /** @param {(storage: Storage) => void} action */
  #withStorage(action) {
    try {
      action(localStorage);
    } catch {
      // A notebook's frame may have none. The page still warns before it is left.
    }
  }
}
