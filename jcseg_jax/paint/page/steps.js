// The three steps of the job: Paint, Ask me and Verify. The last two take the image's place.
import { button, h, press, say } from "./dom.js";
import { drawingForm } from "./drawing.js";
import { FiguresPage } from "./figures.js";
import { isTaken, namesOf } from "./keys.js";
import { message, troubleSaving } from "./notices.js";
import { pins } from "./pins.js";
import { Queue } from "./queue.js";
import { Quiz } from "./quiz.js";

/** @import { Answers } from "./answers.js" */
/** @import { Desk } from "./desk.js" */

/** @type {[Step, string, string][]} */
const STEPS = [
  ["paint", "Paint", "Paint strokes, and see the prediction (Esc)"],
  ["ask", "Ask me", "Teach the model by answering its questions, with a key each (Q)"],
  ["verify", "Verify", "Get areas and accuracy with error bars (Y)"],
];
// These mean the same in every step. The painter's other keys would act on an image out of sight.
const SHARED_KEYS = [",", ".", "<", ">", "?", "Q", "Y", "Ctrl+S"];

export class Steps {
  /** What the user has asked Verify for, in place of what is due. @type {StepScreen | undefined} */
  #wanted;
  /** The correction of a pin, after which the image comes back. @type {Card | undefined} */
  #errand;

  /**
   * @param {HTMLElement} root
   * @param {Desk} desk
   * @param {Answers} answers
   */
  constructor(root, desk, answers) {
    const { store } = desk;
    this.store = store;
    this.queues = { ask: new Queue(answers, "ask"), verify: new Queue(answers, "verify") };
    const focus = () => root.focus({ preventScroll: true });
    const want = (/** @type {StepScreen | undefined} */ screen) => () => {
      this.#wanted = screen;
      store.changed();
    };
    const leave = () => (store.choices.step === "ask" ? this.go("paint") : want("figures")());
    this.quiz = new Quiz(desk, () => this.queue, focus, leave);
    const figures = new FiguresPage(store, { resume: want(undefined), redraw: want("drawing") });
    const drawing = drawingForm(store, want(undefined));
    const screens = { quiz: this.quiz.element, figures: figures.element, drawing };
    const trouble = h("p", { class: "trouble", role: "alert" });
    const notices = [
      h("div", { class: "notices" }, trouble),
      h("div", { class: "notices low" }, message(store, "passing"), message(store, "lasting")),
    ];
    this.element = h("div", { class: "step" });
    const tabs = STEPS.map(([step, name, hint]) => button(name, () => this.go(step), { hint }));
    this.switch = h("nav", { class: "group steps", "aria-label": "Steps" }, ...tabs);
    this.pins = pins(desk, (question, value, erases) => {
      if (erases) {
        answers.give(question, null);
        return store.remark("Removed an answer.", ["Undo", () => answers.give(question, value)]);
      }
      this.go("ask");
      this.queue.revisit(question, value);
      this.#errand = this.queue.current;
    });
    root.addEventListener("keydown", (event) => this.#press(event, root), { capture: true });
    let number = store.state.sample?.number;
    store.watch(() => {
      if (number !== store.state.sample?.number) {
        number = store.state.sample?.number;
        this.#wanted = undefined;
        this.queues.verify.clear();
        this.queues.verify.answered = [];
      }
      if (this.#errand && this.#errand !== this.queue.current) return this.go("paint");
      const [{ step }, { screen }] = [store.choices, this];
      for (const [place, tab] of tabs.entries()) press(tab, STEPS[place][0] === step);
      if (this.element.firstChild !== (screen ? screens[screen] : null)) {
        if (this.element.matches(":focus-within")) focus();
        this.element.replaceChildren(...(screen ? [screens[screen], ...notices] : []));
      }
      root.dataset.step = step;
      this.element.hidden = !screen;
      say(trouble, screen ? troubleSaving(answers, answers.fault, "answer") : "");
      figures.update(screen === "figures");
    });
  }

  get queue() {
    return this.queues[this.store.choices.step === "verify" ? "verify" : "ask"];
  }

  /** @returns {StepScreen | undefined} */
  get screen() {
    const { choices, state, isWorking } = this.store;
    if (choices.step !== "verify") return choices.step === "ask" ? "quiz" : undefined;
    if (!state.sample || (isWorking && state.job?.kind === "sample")) return "drawing";
    return this.#wanted ?? (state.sample.left || this.queue.current ? "quiz" : "figures");
  }

  /** @param {Step} step */
  go(step) {
    if (step === this.store.choices.step) return;
    // By the time that the user comes back, the model has other doubts.
    this.queue.clear();
    this.#wanted = this.#errand = undefined;
    this.store.passing = undefined;
    this.store.choose({ step });
  }

  /**
   * @param {KeyboardEvent} event
   * @param {HTMLElement} root
   */
  #press(event, root) {
    const [{ screen, quiz, queue, store }, names] = [this, namesOf(event)];
    if (!screen || root.querySelector("dialog[open]")) return;
    const isField =
      event.target instanceof Element && event.target.matches("select, summary, [type=number]");
    const isOurs = event.key === "Escape" || !(isField || isTaken(event));
    if (isOurs && names.some((name) => SHARED_KEYS.includes(name))) return;
    event.stopPropagation();
    const back = () => {
      if (store.choices.showsContrast) store.choose({ showsContrast: false });
      else if (queue.endRevisit()) store.changed();
      else if (!quiz.choices.endNaming()) this.go("paint");
    };
    const value = names.map((name) => quiz.choices.valueFor(name)).find(Boolean);
    /** @type {Record<string, () => unknown>} */
    const inQuiz = {
      " ": () => quiz.answer(0),
      N: () => quiz.choices.add(),
      Delete: () => quiz.answer(null),
      Backspace: () => queue.undo(),
      "Ctrl+Z": () => queue.undo(),
      "-": () => quiz.zoom(1 / 1.5),
      "+": () => quiz.zoom(1.5),
      "=": () => quiz.zoom(1.5),
    };
    let action = value ? () => quiz.answer(value) : names.map((name) => inQuiz[name]).find(Boolean);
    // The last answer of a sample can be undone too.
    if (screen !== "quiz" && !(screen === "figures" && names.includes("Ctrl+Z")))
      action = undefined;
    if (event.key === "Escape") action = back;
    if (!action || !isOurs || event.isComposing) return;
    event.preventDefault();
    if (!event.repeat) action(); // A key that is held down has not seen the next question.
  }
}
