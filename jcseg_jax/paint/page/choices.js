// The answers to choose from: each class with its key, "cannot tell", and a new class.
import { button, h, press, say } from "./dom.js";

/** @import { Store } from "./store.js" */

// N adds a class, and Q and Y lead to the other steps.
const KEYS = [..."123456789ABCDEFGHIJKLMOPRSTUVWXZ"];
const BOUNCE_MILLISECONDS = 220;

/**
 * A wide button with its key.
 * @param {string} label
 * @param {string} key
 * @param {() => unknown} action
 */
export function choice(label, key, action) {
  const element = button(label, action, { kind: "choice" });
  element.append(h("small"), h("kbd", {}, key));
  // Clicks in a row answer several questions, but nobody has looked between a double click's two.
  let last = 0;
  element.onclick = ({ detail, timeStamp }) => {
    if (detail < 2 || timeStamp - last > BOUNCE_MILLISECONDS) action();
    last = timeStamp;
  };
  return element;
}

export class Choices {
  #list = h("ul");
  #field = h("input", { type: "text", maxlength: 80, "aria-label": "Name of the class" });
  #form = h("form", { hidden: "" }, this.#field);
  /** By the class's value. @type {Map<number, HTMLButtonElement>} */
  #buttons = new Map();
  #listed = "";

  /**
   * @param {Store} store
   * @param {(value: number) => unknown} answer
   * @param {() => void} focus gives the keys back to the page
   */
  constructor(store, answer, focus) {
    this.store = store;
    this.answer = answer;
    this.focus = focus;
    this.untold = choice("Cannot tell", "Space", () => answer(0));
    this.adding = choice("New class…", "N", () => this.add());
    this.#field.onblur = () => document.hasFocus() && this.endNaming();
    this.element = h("div", { class: "choices" }, this.#list, this.untold, this.adding, this.#form);
  }

  /** The classes in their order, each with its key. In a sample, none changes its key. */
  get #keyed() {
    const { choices, state } = this.store;
    const ofSample = choices.step === "verify" && state.sample?.keyed;
    return (ofSample || state.classes.map(({ value }) => value)).flatMap((value, place) => {
      const entry = state.classes.find((entry) => entry.value === value);
      return entry ? [{ ...entry, key: KEYS[place] ?? "" }] : [];
    });
  }

  /** @param {string} key */
  valueFor(key) {
    return this.#keyed.find((entry) => key && entry.key === key)?.value;
  }

  /** The new class is also the answer. */
  add() {
    this.#askName("", async (name) => {
      const values = { name, at_check: this.store.choices.step === "verify" };
      if (!(await this.store.ask("add_class", values))) return false;
      this.answer(Math.max(...this.store.state.classes.map(({ value }) => value)));
      return true;
    });
  }

  endNaming() {
    const wasNaming = !this.#form.hidden;
    [this.#form.hidden, this.adding.hidden] = [true, false];
    if (wasNaming) this.focus();
    return wasNaming;
  }

  /** @param {number} value */
  flash(value) {
    this.#buttons.get(value)?.animate({ background: ["#7ab7ff80", "#2c3038"] }, 350);
  }

  /**
   * @param {number | undefined} given the answer that is being corrected
   * @param {boolean} showsCounts
   */
  update(given, showsCounts) {
    const classes = this.#keyed;
    const listed = JSON.stringify(classes, ["value", "name", "colour", "key"]);
    if (listed !== this.#listed) {
      this.#listed = listed;
      this.#buttons = new Map([[0, this.untold]]);
      this.#list.replaceChildren(...classes.map((entry) => this.#row(entry)));
    }
    for (const [value, element] of this.#buttons) {
      const count = classes.find((entry) => entry.value === value)?.answers;
      press(element, value === given);
      say(
        /** @type {HTMLElement} */ (element.querySelector("small")),
        showsCounts && count ? `${count}` : "",
      );
    }
  }

  /** @param {NamedClass & {key: string}} entry */
  #row({ value, name, colour, key }) {
    const element = choice(name, key, () => this.answer(value));
    const change = (/** @type {string} */ to) =>
      this.store.ask("change_class", { value, name: to });
    const rename = button(`Rename ${name}`, () => this.#askName(name, change), { icon: "rename" });
    element.prepend(h("i", { class: "swatch" }));
    element.style.setProperty("--colour", colour);
    this.#buttons.set(value, element);
    return h("li", {}, element, rename);
  }

  /**
   * @param {string} name
   * @param {(name: string) => Promise<boolean>} take says whether the name was accepted
   */
  #askName(name, take) {
    const field = Object.assign(this.#field, { value: name, placeholder: "Its name, then Enter" });
    [this.#form.hidden, this.adding.hidden] = [false, true];
    field.focus();
    field.select();
    this.#form.onsubmit = async (event) => {
      event.preventDefault();
      if (field.readOnly) return;
      field.readOnly = true;
      if (!field.value.trim() || (await take(field.value))) this.endNaming();
      field.readOnly = false;
    };
  }
}
