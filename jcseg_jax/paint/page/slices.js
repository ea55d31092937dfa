// The sliders that step through a stack, with marks on the slices that have labels.
import { button, eye, h, press, say, slider } from "./dom.js";

/** @import { Desk } from "./desk.js" */
/** @import { Tools } from "./tools.js" */

/** @type {Record<string, string>} */
const NAMES = { Z: "Depth", T: "Time" };

export class Stack {
  /** @param {Opening["stacks"][number]} layout */
  constructor({ first, axes, sizes }) {
    /** @type {Axis[]} */
    const all = [];
    this.first = first;
    this.count = 1;
    for (const [place, size] of [...sizes.entries()].reverse()) {
      if (size > 1) all.push({ name: NAMES[axes[place]] ?? "Slice", size, stride: this.count });
      this.count *= size;
    }
    this.time = all.find(({ name }) => name === NAMES.T);
    /** The axis that the arrows step along, and that the neighbours lie on. */
    this.main = all.find(({ name }) => name === NAMES.Z) ?? all[0];
    this.axes = [this.main, ...all.filter((axis) => axis !== this.main)];
    /** The image to begin with. A volume's outer slices are often empty. */
    this.front = first + (this.main === this.time ? 0 : (this.main.size >> 1) * this.main.stride);
  }

  /** @type {(image: number, axis: Axis) => number} */
  placeOf(image, { size, stride }) {
    return Math.floor((image - this.first) / stride) % size;
  }

  /**
   * The image so many steps further, or the last one before the axis ends.
   * @type {(image: number, steps: number, axis?: Axis) => number}
   */
  moved(image, steps, axis = this.main) {
    const place = this.placeOf(image, axis);
    return image + Math.min(Math.max(steps, -place), axis.size - 1 - place) * axis.stride;
  }
}

/**
 * A stroke that is being drawn stays on its slice.
 * @param {Tools} tools
 * @param {number} steps
 * @param {Axis} [axis]
 */
export function step({ desk, pressed }, steps, axis) {
  if (desk.stack && !pressed) desk.open(desk.stack.moved(desk.image, steps, axis));
}

/** @param {Tools} tools */
export function sliceBar(tools) {
  const { desk } = tools;
  const { store } = desk;
  const list = h("div", { class: "axes" });
  const flip = () => store.choose({ showsNeighbours: !store.choices.showsNeighbours });
  const toggle = eye("Neighbours' labels", flip);
  toggle.title = "Show the labels of the slices before and after, as dotted outlines (G)";
  const caption = h("span", { "aria-hidden": "true" }, "Neighbours");
  const attributes = { class: "slices", role: "group", "aria-label": "Slices" };
  const element = h("div", attributes, list, caption, toggle);
  /** @type {ReturnType<typeof axisRow>[]} */
  let rows = [];
  /** @type {Stack | undefined} */
  let shown;
  store.watch(() => {
    const { stack } = desk;
    element.hidden = !stack;
    press(toggle, store.choices.showsNeighbours);
    if (shown?.axes.length !== stack?.axes.length) {
      rows = stack?.axes.map((_, number) => axisRow(tools, number)) ?? [];
      list.replaceChildren(...rows.map((row) => row.element));
    }
    shown = stack;
    if (stack) for (const row of rows) row.update(stack);
  });
  return element;
}

/**
 * @param {Tools} tools
 * @param {number} number among the open stack's axes
 */
function axisRow(tools, number) {
  const { desk } = tools;
  const go = (/** @type {number} */ steps) => step(tools, steps, desk.stack?.axes[number]);
  let [place, marked] = [0, ""];
  const range = slider("", 1, 1, (to) => go(to - 1 - place));
  const [title, marks, count] = [h("span"), h("div", { class: "marks" }), h("output")];
  const back = button("Back", () => go(-1), { icon: "previous" });
  const on = button("Forward", () => go(1), { icon: "next" });
  const element = h("div", { role: "group" }, title, back, h("div", {}, marks, range), on, count);
  range.step = "1";

  /** @param {Stack} stack */
  function update(stack) {
    const [{ image, store }, axis] = [desk, stack.axes[number]];
    // A point in time is marked if any of its slices is, so that the labels can be found.
    const startOf = (/** @type {number} */ slice) => stack.moved(slice, -Infinity);
    const places = [...store.labelled, ...store.state.changed]
      .filter((slice) => store.stacks[slice] === stack)
      .filter((slice) => axis !== stack.main || startOf(slice) === startOf(image))
      .map((slice) => stack.placeOf(slice, axis));
    place = stack.placeOf(image, axis);
    range.max = `${axis.size}`;
    range.valueAsNumber = place + 1;
    range.ariaLabel = element.ariaLabel = axis.name;
    range.ariaValueText = `${place + 1} of ${axis.size}${places.includes(place) ? ", labelled" : ""}`;
    say(title, axis.name);
    say(count, `${place + 1} / ${axis.size}`);
    if (marked === `${axis.size} ${places}`) return;
    marked = `${axis.size} ${places}`;
    marks.replaceChildren();
    for (const at of new Set(places)) {
      marks.appendChild(h("i")).style.left = `${(100 * at) / (axis.size - 1)}%`;
    }
  }
  return { element, update };
}
