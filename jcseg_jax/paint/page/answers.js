// Saves answers. The browser keeps them until the server has, as it does with strokes.
import { counted, pause } from "./dom.js";

/** @import { Outbox } from "./outbox.js" */
/** @import { Store } from "./store.js" */

const BATCH = 50;
const RETRY_MILLISECONDS = 1000;

export class Answers {
  /** Why they wait. @type {Fault | undefined} */
  fault;
  #isSaving = false;

  /**
   * @param {Store} store
   * @param {Outbox} outbox
   */
  constructor(store, outbox) {
    this.store = store;
    this.outbox = outbox;
    store.watch(() => this.#save());
  }

  /** @returns {Question[]} */
  get unsaved() {
    return this.outbox.entries.flatMap(({ image, key, edit }) =>
      edit.kind === "answer" ? [{ ...edit.place, image, key }] : [],
    );
  }

  get trouble() {
    const { offline, transport } = this.store;
    const count = this.outbox.entries.length;
    const kept = ` This page keeps ${counted(count, "unsaved answer")} and tries again.`;
    const waiting = count ? kept + (this.outbox.isKept ? "" : " Keep it open until then.") : "";
    if (offline) return `${offline.message}${waiting} ${transport.advice}`;
    return this.fault ? `Not saved. ${this.fault.message}${waiting}` : "";
  }

  /**
   * @param {Question} question
   * @param {number | null} answer a class's value, 0 for "cannot tell", or null to take it back
   */
  give({ image, key, ...place }, answer) {
    this.outbox.add(image, { kind: "answer", place, answer }, key);
    this.store.passing = undefined;
    this.store.changed();
  }

  async #save() {
    const { store, outbox } = this;
    if (this.#isSaving || !outbox.entries.length) return;
    this.#isSaving = true;
    const batch = outbox.entries.slice(0, BATCH);
    const answers = batch.flatMap(({ image, edit }) =>
      edit.kind === "answer" ? [{ ...edit.place, image, value: edit.answer, time: edit.time }] : [],
    );
    const { result, error } = await store.send("answer", { answers });
    this.fault = error?.kind === "refused" ? undefined : error;
    if (this.fault) {
      store.changed();
      await pause(RETRY_MILLISECONDS);
    } else {
      const saved = /** @type {{state: State, refusals: string[]} | undefined} */ (result);
      const refusal = error?.message ?? saved?.refusals[0];
      outbox.settle(batch.length);
      if (saved) store.receive(saved.state);
      if (refusal) store.tell({ text: `An answer is not saved. ${refusal}` });
    }
    this.#isSaving = false;
    store.changed();
  }
}
