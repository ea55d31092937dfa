// The list of classes, each with its colour, its name and its "less or more" slider.
import { button, clamp, h, press, say, slider } from "./dom.js";

/** @import { Store } from "./store.js" */

const LARGEST_OFFSET = 4;

class Row {
  #swatch = h("input", { type: "color", class: "swatch", title: "Change the colour" });
  #name = h("button", { type: "button", class: "name" });
  #field = h("input", { type: "text", maxlength: 80, "aria-label": "Name", hidden: "" });
  #key = h("kbd");
  #offset = slider("Less or more", -LARGEST_OFFSET, LARGEST_OFFSET, (to) => this.lean(to));
  #leaning = h("div", { class: "leaning" }, "less", this.#offset, "more");
  /** @type {number | undefined} */
  #wanted;

  /**
   * @param {Store} store
   * @param {number} value
   */
  constructor(store, value) {
    this.store = store;
    this.value = value;
    const actions = h(
      "span",
      { class: "actions" },
      button("Rename", () => this.rename(), { icon: "rename", hint: "Rename (F2)" }),
      button("Delete", () => this.remove(), { icon: "trash", hint: "Delete this class" }),
    );
    const head = [this.#swatch, this.#name, this.#field, actions, this.#key];
    this.element = h("li", {}, h("div", { class: "head" }, ...head), this.#leaning);
    this.#leaning.title = "Predict less or more of this class. A double click resets it.";
    this.#leaning.ondblclick = () => this.lean(0);
    this.#name.onclick = () => store.chooseClass(value);
    this.#name.ondblclick = () => this.rename();
    this.#swatch.onchange = () => this.#change({ colour: this.#swatch.value });
    this.#field.onblur = () => this.#endRenaming();
    this.#field.onkeydown = (event) => {
      if (event.key === "Escape") this.#field.value = this.#name.textContent ?? "";
      if (event.key !== "Enter" && event.key !== "Escape") return;
      event.stopPropagation();
      this.element.closest("div[tabindex]")?.dispatchEvent(new Event("refocus"));
    };
  }

  /**
   * @param {PaintClass} own
   * @param {number} place
   */
  update({ name, colour, offset }, place) {
    const isChosen = this.store.choices.value === this.value;
    say(this.#name, name);
    say(this.#key, place < 9 ? `${place + 1}` : "");
    press(this.#name, isChosen);
    this.#name.title = name;
    this.#swatch.ariaLabel = `Colour of ${name}`;
    this.#offset.ariaLabel = `Less or more of ${name}`;
    this.element.classList.toggle("chosen", isChosen);
    this.element.style.setProperty("--colour", colour);
    if (!this.#swatch.matches(":focus")) this.#swatch.value = colour;
    if (this.#wanted === undefined) this.#offset.valueAsNumber = offset;
    this.#leaning.hidden = !this.store.state.has_model || !(isChosen || offset);
  }

  rename() {
    this.#field.value = this.#name.textContent ?? "";
    this.#field.hidden = false;
    this.#name.hidden = true;
    this.#field.focus();
    this.#field.select();
  }

  recolour() {
    this.#swatch.click();
  }

  async remove() {
    const text = `Deleted the class “${this.#name.textContent}” and its strokes.`;
    if (!(await this.#change({ deleted: true }))) return;
    this.store.tell({ text, action: ["Undo", () => this.#change({ deleted: false })] });
  }

  /** @param {number} step */
  nudge(step) {
    this.lean(this.#offset.valueAsNumber + step);
  }

  /**
   * One request at a time, with the slider's latest place.
   * @param {number} offset
   */
  async lean(offset) {
    const isSending = this.#wanted !== undefined;
    this.#wanted = Math.abs(offset) < 0.1 ? 0 : clamp(offset, -LARGEST_OFFSET, LARGEST_OFFSET);
    this.#offset.valueAsNumber = this.#wanted;
    if (isSending) return;
    /** @type {number | undefined} */
    let sent;
    while (sent !== this.#wanted) {
      sent = this.#wanted;
      await this.#change({ offset: sent });
    }
    this.#wanted = undefined;
  }

  #endRenaming() {
    const name = this.#field.value;
    this.#field.hidden = true;
    this.#name.hidden = false;
    if (name !== this.#name.textContent) this.#change({ name });
  }

  /** @param {object} changes */
  #change(changes) {
    return this.store.ask("change_class", { value: this.value, ...changes });
  }
}

export class ClassList {
  /** @type {Map<number, Row>} */
  #rows = new Map();
  #list = h("ul", { class: "classes" });

  /** @param {Store} store */
  constructor(store) {
    this.store = store;
    const options = { icon: /** @type {const} */ ("plus"), text: true, hint: "Add a class (N)" };
    const add = button("Add a class", () => this.add(), { ...options, kind: "quiet" });
    this.element = h("section", { class: "growing" }, h("h2", {}, "Classes"), this.#list, add);
    store.watch(() => this.#update());
  }

  get chosen() {
    return this.#rows.get(this.store.choices.value);
  }

  async add() {
    if (!(await this.store.ask("add_class"))) return;
    this.store.chooseClass(Math.max(...this.#rows.keys()));
    this.chosen?.rename();
  }

  #update() {
    const { classes } = this.store.state;
    const values = classes.map((one) => one.value);
    if (values.join() !== [...this.#rows.keys()].join()) {
      const rowOf = (/** @type {number} */ own) => this.#rows.get(own) ?? new Row(this.store, own);
      this.#rows = new Map(values.map((value) => [value, rowOf(value)]));
      this.#list.replaceChildren(...[...this.#rows.values()].map((row) => row.element));
    }
    for (const [place, one] of classes.entries()) this.#rows.get(one.value)?.update(one, place);
  }
}
