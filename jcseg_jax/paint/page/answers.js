// Saves answers. The browser keeps them until the server has, as it does with strokes.

/** @import { Outbox } from "./outbox.js" */
/** @import { Store } from "./store.js" */

const BATCH = 50;

export class Answers {
  /** Why they wait. @type {Fault | undefined} */
  fault;

  /**
   * @param {Store} store
   * @param {Outbox} outbox
   */
  constructor(store, outbox) {
    this.store = store;
    this.outbox = outbox;
    store.watch(() => outbox.entries.length && store.once("answer", () => this.#save()));
  }

  /** @returns {Question[]} */
  get unsaved() {
    return this.outbox.entries.flatMap(({ image, key, edit }) =>
      edit.kind === "answer" ? [{ ...edit.place, image, key }] : [],
    );
  }

  /**
   * @param {Question} question
   * @param {number | null} answer a class's value, 0 for "cannot tell", or null to take it back
   */
  give({ image, key, ...place }, answer) {
    const offered = this.store.state.classes.map(({ value }) => value);
    this.outbox.add(image, { kind: "answer", place, answer, offered }, key);
    this.store.passing = undefined;
    this.store.changed();
  }

  async #save() {
    const { store, outbox } = this;
    const batch = outbox.entries.slice(0, BATCH);
    const answers = batch.flatMap(({ image, edit }) =>
      edit.kind === "answer"
        ? [{ ...edit.place, image, value: edit.answer, time: edit.time, offered: edit.offered }]
        : [],
    );
    const { result, error } = await store.send("answer", { answers });
    this.fault = error?.kind === "refused" ? undefined : error;
    if (this.fault) return this.fault;
    const saved = /** @type {{state: State, refusals: string[]} | undefined} */ (result);
    const refusal = error?.message ?? saved?.refusals[0];
    outbox.settle(batch.length);
    if (saved) store.receive(saved.state);
    if (refusal) store.tell({ text: `An answer is not saved. ${refusal}` });
  }
}
