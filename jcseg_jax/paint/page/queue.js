// The questions to come and those just answered. Their pictures arrive ahead, so nobody waits.
import { decode } from "./desk.js";

/** @import { Answers } from "./answers.js" */

// So many stay when the refitted model brings new questions, and have their pictures.
const KEPT = 8;
const FIRST_BATCH = 4;
const BATCH = 12;
const ANSWERS_PER_BATCH = 3;
export const RECENT = 14;

/** @param {Question} question */
export const idOf = ({ image, row, column, check }) =>
  `${image} ${row} ${column} ${check?.look ?? ""}`;

export class Queue {
  /** The first is shown. @type {Card[]} */
  waiting = [];
  /** The latest last. @type {Card[]} */
  answered = [];
  /** @type {Fault | undefined} */
  fault;
  /** What the server knew when it last had no question left. */
  #emptyAt = "";

  /**
   * @param {Answers} answers
   * @param {Step} step in which it is filled
   */
  constructor(answers, step) {
    this.answers = answers;
    this.store = answers.store;
    this.step = step;
    this.store.watch(() => this.#work());
  }

  /** @returns {Card | undefined} */
  get current() {
    return this.waiting[0];
  }

  get isExhausted() {
    return !this.current && this.#emptyAt === this.#known;
  }

  get #known() {
    const { revision, sample } = this.store.state;
    return JSON.stringify([revision, sample, this.answers.outbox.entries.length]);
  }

  /** @param {number | null} value */
  answer(value) {
    const card = this.waiting.shift();
    if (!card) return;
    this.answered.push(Object.assign(card, { value }));
    const old = this.answered.at(-RECENT - 1);
    if (old) old.view = undefined;
    this.answers.give(card.question, value);
  }

  /** A correction that has only been begun is given up first. */
  undo() {
    if (this.endRevisit()) return this.store.changed();
    const card = this.answered.pop();
    if (!card) return;
    this.waiting.unshift(card);
    this.answers.give(card.question, card.before ?? null);
  }

  /**
   * Asks again what has an answer.
   * @param {Question} question
   * @param {number} before
   * @param {View} [view]
   */
  revisit(question, before, view) {
    this.endRevisit();
    this.waiting.unshift({ question, before, view });
    this.store.changed();
  }

  /** Forgets the questions to come, so that they are chosen anew. */
  clear() {
    [this.waiting, this.#emptyAt] = [[], ""];
  }

  /** The answer stays as it was. Says whether one was being corrected. */
  endRevisit() {
    return this.current?.before !== undefined && Boolean(this.waiting.shift());
  }

  #work() {
    const { choices, state } = this.store;
    if (choices.step !== this.step || (this.step === "verify" && !state.sample)) return;
    const isLow = this.waiting.length <= KEPT + BATCH - ANSWERS_PER_BATCH;
    if (isLow && this.#emptyAt !== this.#known)
      this.store.once(`fill ${this.step}`, () => this.#fill());
    const card = this.waiting
      .slice(0, KEPT)
      .find(({ view }) => view?.channels !== choices.channels);
    if (card) this.store.once("view", () => this.#fetchView(card));
  }

  async #fill() {
    const [known, answered, { waiting }] = [this.#known, this.answered.length, this];
    const kept = waiting.slice(0, KEPT).map(({ question }) => question);
    const asked = [...this.answers.unsaved, ...kept].map(({ key: _, ...place }) => place);
    // The first few come soon, and from few images. The next ones know more.
    const count = kept.length < KEPT ? FIRST_BATCH : BATCH;
    const method = this.step === "ask" ? "questions" : "checks";
    const { result, error } = await this.store.send(method, { count, asked });
    this.fault = error;
    if (error || waiting !== this.waiting) return error;
    const { questions } = /** @type {{questions: Question[]}} */ (result);
    // In Verify their order matters, and the server has taken all but `kept` for unasked.
    const staying = waiting.slice(0, KEPT);
    const seen = [...staying, ...this.answered.slice(answered)].map((card) => idOf(card.question));
    const fresh = questions.filter((question) => !seen.includes(idOf(question)));
    this.waiting = [...staying, ...fresh.map((question) => ({ question }))];
    if (questions.length < count) this.#emptyAt = known;
  }

  /** @param {Card} card */
  async #fetchView(card) {
    const [{ image, row, column }, { channels }] = [card.question, this.store.choices];
    const reply = await this.store.send("surroundings", { image, row, column, channels });
    if (reply.error?.kind === "offline") return reply.error;
    const photos = await Promise.all(reply.buffers.map(decode));
    const facts = /** @type {Pick<View, "windows" | "width" | "height">} */ (reply.result);
    card.view = { ...facts, photos, channels, fault: reply.error?.message };
  }
}
