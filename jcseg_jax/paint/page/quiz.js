// The view in which a pixel's class is asked, for Ask me and for Verify. It shows no prediction.
import { Choices, choice } from "./choices.js";
import { button, clamp, contextOf, counted, h, say } from "./dom.js";
import { samplePicker } from "./drawing.js";
import { drawClose, drawWide } from "./lens.js";
import { idOf, RECENT } from "./queue.js";

/** @import { Desk } from "./desk.js" */
/** @import { Queue } from "./queue.js" */

const GOOD_START = 100;
const FAIR_MODEL = 300;

/**
 * What is said below the answers: a headline, advice, and how far the user has come, up to 1.
 * @param {State} state
 * @param {Step} step
 * @returns {[string, string, number]}
 */
function progressOf({ answers, sample, source }, step) {
  if (step === "verify" && sample) {
    // The exact number would tell after each answer whether the model agrees.
    const left = sample.left > 10 ? `About ${10 * Math.round(sample.left / 10)}` : "A few";
    const advice = sample.asks_again
      ? "The classes have changed, so some points come again. Say what you see."
      : "Say what you see, whatever you said before: some points come twice. No model learns these.";
    const words = `${counted(sample.given, "answer")} so far. ${advice}`;
    return [`${left} points to go`, words, 1 - sample.left / sample.drawn];
  }
  const goal = answers < GOOD_START ? GOOD_START : FAIR_MODEL;
  let advice =
    answers < GOOD_START
      ? `The model learns as you go, and asks what it is unsure of. ${goal} answers are a good start.`
      : "Look at the prediction, and come back if it needs more. Then verify it.";
  if (source === "trained") advice = "The trained model learns these when you train it again.";
  return [counted(answers, "answer"), advice, answers / goal];
}

export class Quiz {
  #close = h("canvas", { role: "img", "aria-label": "The pixel, close up" });
  #wide = h("canvas", { role: "img", "aria-label": "Its surroundings" });
  #title = h("span");
  #recent = h("div", { class: "recent" });
  #heading = h("h1");
  #absence = h("p", { class: "absence", role: "status" });
  #zoom = 1;
  #frame = 0;
  /** @type {unknown[]} */
  #drawn = [];
  /** @type {Map<Card, HTMLElement>} */
  #tiles = new Map();

  /**
   * @param {Desk} desk
   * @param {() => Queue} queue the present step's
   * @param {() => void} focus
   * @param {() => void} leave shows what has come of the answers
   */
  constructor(desk, queue, focus, leave) {
    const { store } = desk;
    this.store = store;
    this.queue = queue;
    this.choices = new Choices(store, (value) => this.answer(value), focus);
    const undo = choice("Undo", "Backspace", () => queue().undo());
    const remove = choice("Remove this answer", "Delete", () => this.answer(null));
    const [count, bar, advice] = [h("strong"), h("progress"), h("p", { class: "quiet" })];
    const result = button("", leave);
    const samples = h("div", {}, samplePicker(store, focus));
    const zooms = [1 / 1.5, 1.5].map((factor, isIn) =>
      button(isIn ? "Closer" : "Farther", () => this.zoom(factor), {
        icon: isIn ? "plus" : "minus",
      }),
    );
    this.#close.onwheel = (event) => {
      if (!this.element.closest(".painter:focus-within")) return; // A notebook scrolls.
      event.preventDefault();
      this.zoom(2 ** clamp(-event.deltaY / 300, -0.5, 0.5));
    };
    this.element = h(
      "div",
      { class: "quiz", "data-question": "" },
      h(
        "div",
        { class: "sheet" },
        this.#heading,
        this.choices.element,
        remove,
        undo,
        h(
          "div",
          { class: "tally" },
          count,
          bar,
          advice,
          h("div", { class: "buttons" }, result, samples),
        ),
      ),
      h(
        "div",
        { class: "views" },
        h("figure", {}, this.#close, h("figcaption", {}, h("span", {}, "Close up"), ...zooms)),
        h("figure", {}, this.#wide, h("figcaption", {}, this.#title)),
        this.#absence,
      ),
      this.#recent,
    );
    new ResizeObserver(() => this.#redraw()).observe(this.#close);
    store.watch(() => {
      const { choices, state } = store;
      if (choices.step === "paint") return;
      const [isAsking, { current, answered }] = [choices.step === "ask", queue()];
      const [headline, words, share] = progressOf(state, choices.step);
      const isCorrecting = current?.before !== undefined;
      say(this.#heading, isCorrecting ? "Correct this answer" : "What is the marked pixel?");
      say(count, headline);
      say(advice, words);
      bar.value = share || 0;
      result.title = result.ariaLabel = isAsking ? "See the prediction" : "Figures so far";
      say(result, result.title);
      result.disabled = isAsking ? !state.has_model : !state.sample?.accuracy;
      remove.hidden = !isCorrecting;
      samples.hidden = isAsking;
      undo.disabled = answered.length === 0;
      say(/** @type {HTMLElement} */ (undo.querySelector("small")), this.#nameOf(answered.at(-1)));
      this.#recent.hidden = !isAsking; // A second look must not see the first.
      this.choices.update(current?.before, isAsking);
      this.#redraw();
    });
  }

  /**
   * Only what is on the screen can be answered.
   * @param {number | null} value
   */
  answer(value) {
    const { current } = this.queue();
    if (!current?.view || this.#drawn[0] !== current) return;
    if (value === null ? current.before === undefined : value && current.view.fault) return;
    if (value !== null) this.choices.flash(value);
    this.queue().answer(value);
  }

  /** @param {number} factor */
  zoom(factor) {
    this.#zoom = clamp(this.#zoom * factor, 0.25, 4);
    this.#redraw();
  }

  /** @param {Card | undefined} card */
  #nameOf(card) {
    const named = this.store.state.classes.find(({ value }) => value === card?.value);
    return named?.name ?? (card?.value === 0 ? "cannot tell" : "");
  }

  #redraw() {
    this.#frame ||= requestAnimationFrame(() => {
      this.#frame = 0;
      if (this.#close.clientWidth) this.#draw();
    });
  }

  #draw() {
    const [queue, { choices, opening, state }] = [this.queue(), this.store];
    const { current } = queue;
    const view = current?.view;
    let absence = view ? (view.fault ?? "") : (queue.fault?.message ?? "Choosing a pixel…");
    if (!current && state.is_starting && choices.step === "ask" && !queue.fault) {
      absence = "Loading the model, which is downloaded on first use…";
    }
    if (queue.isExhausted) absence = "There is nothing left to ask.";
    say(this.#absence, absence);
    say(this.#title, current ? opening.titles[current.question.image] : "");
    const filter = `brightness(${2 ** choices.brightness}) contrast(${2 ** choices.contrast})`;
    this.element.style.setProperty(
      "--filter",
      choices.brightness || choices.contrast ? filter : "none",
    );
    this.#drawRecent();
    const inputs = [current, view, this.#zoom, this.#close.clientWidth, this.#close.clientHeight];
    if (inputs.every((input, at) => input === this.#drawn[at])) return;
    this.#drawn = view ? inputs : [];
    if (current && view && !view.fault) {
      drawClose(this.#close, current.question, view, this.#zoom);
      drawWide(this.#wide, current.question, view);
    } else for (const canvas of [this.#close, this.#wide]) contextOf(canvas).reset();
    this.element.dataset.question = current && view ? idOf(current.question) : "";
  }

  /** The last answers, to be corrected with a click. */
  #drawRecent() {
    if (this.#recent.hidden) return;
    const queue = this.queue();
    const latest = new Map(
      queue.answered.slice(-RECENT).map((card) => [idOf(card.question), card]),
    );
    const cards = [...latest.values()].filter((card) => card.view && this.#nameOf(card)).reverse();
    for (const [card, tile] of this.#tiles) {
      if (!cards.includes(card) && this.#tiles.delete(card)) tile.remove();
    }
    for (const [place, card] of cards.entries()) {
      const tile = this.#tiles.get(card) ?? this.#addTile(card);
      const colour = this.store.state.classes.find(({ value }) => value === card.value)?.colour;
      tile.style.order = `${place}`;
      tile.style.setProperty("--colour", colour ?? "#525966");
      tile.ariaLabel = tile.title = `Correct the answer “${this.#nameOf(card)}”`;
      say(/** @type {HTMLElement} */ (tile.querySelector("span")), this.#nameOf(card));
    }
  }

  /** @param {Card} card */
  #addTile(card) {
    const [{ question, view }, canvas] = [card, h("canvas")];
    const tile = button("", () => this.queue().revisit(question, card.value ?? 0, view));
    this.#recent.appendChild(tile).prepend(canvas);
    if (view && !view.fault) drawClose(canvas, question, view, 1);
    this.#tiles.set(card, tile);
    return tile;
  }
}
