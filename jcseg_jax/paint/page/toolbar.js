// The bar above the image: tools, their size, undo, and how things are shown.
import { contrastPanel } from "./contrast.js";
import { button, clamp, h, press, say, slider } from "./dom.js";

/** @import { Desk } from "./desk.js" */
/** @import { Tools } from "./tools.js" */

export const WIDEST_BRUSH = 20_000;
/** @type {[Tool, string, string][]} */
const TOOLS = [
  ["brush", "Brush", "Brush (B). The right button erases."],
  ["eraser", "Eraser", "Eraser (E)"],
  ["polygon", "Polygon", "Polygon (P)"],
  ["object", "Object", "Outline an object with a click or a box (R)"],
  ["hand", "Move", "Move the image (H, or hold Space)"],
];
/** @type {[Overlay, string, string][]} */
const OVERLAYS = [
  ["fill", "Colours", "The prediction in colours (O)"],
  ["outlines", "Outlines", "The prediction as outlines (O)"],
  ["doubts", "Doubt", "Where the model doubts (D)"],
];
const CLICKINGS = /** @type {const} */ ([
  ["add", "Add to the object", "plus", "Clicks add to the last object, as Shift+click does"],
  [
    "take",
    "Take from the object",
    "minus",
    "Clicks take from the last object, as a right click does",
  ],
]);

const group = (/** @type {Node[]} */ ...parts) => h("div", { class: "group" }, ...parts);

/**
 * @param {Tools} tools
 * @param {HTMLElement} steps
 * @param {() => void} showHelp
 */
export function toolbar(tools, steps, showHelp) {
  const { desk } = tools;
  const { store } = desk;
  const choosers = TOOLS.map(([tool, name, hint]) =>
    button(name, () => store.choose({ tool }), { icon: tool, hint, text: true, kind: "tool" }),
  );
  const overlays = OVERLAYS.map(([overlay, name, hint]) =>
    button(name, () => store.choose({ overlay, isHidden: false, hidesPrediction: false }), {
      hint,
    }),
  );
  const undo = button("Undo", () => tools.undo(), { icon: "undo", hint: "Undo (Ctrl+Z)" });
  const redo = button("Redo", () => tools.redo(), { icon: "redo", hint: "Redo (Ctrl+Y)" });
  const hide = button("Image alone", () => store.choose({ isHidden: !store.choices.isHidden }), {
    icon: "eye",
    hint: "Show the image alone (V)",
  });
  store.watch(() => {
    const { tool, overlay, isHidden } = store.choices;
    for (const [place, one] of choosers.entries()) press(one, TOOLS[place][0] === tool);
    for (const [place, one] of overlays.entries()) press(one, OVERLAYS[place][0] === overlay);
    press(hide, isHidden);
    undo.disabled = !tools.canUndo;
    redo.disabled = !tools.canRedo;
  });
  return h(
    "header",
    { class: "toolbar" },
    steps,
    group(...choosers),
    sizes(desk),
    objectOptions(tools),
    group(undo, redo),
    h("div", { class: "gap" }),
    group(...overlays),
    group(hide, contrastPanel(desk)),
    button("Keys and help", showHelp, { icon: "help", hint: "Keys and help (?)" }),
  );
}

/** @param {Desk} desk */
export function zoomButtons(desk) {
  /** @param {() => void} change */
  const moving = (change) => () => {
    change();
    desk.moved();
  };
  const { viewport } = desk;
  const level = h("span", { class: "level" });
  desk.store.watch(() => say(level, desk.sheet ? `${Math.round(100 * viewport.scale)}%` : ""));
  const [smaller, larger] = [1 / 1.5, 1.5].map((factor) => moving(() => viewport.zoom(factor)));
  const fit = moving(() => viewport.fit());
  return h(
    "div",
    { class: "zoom" },
    button("Zoom out", smaller, { icon: "minus" }),
    level,
    button("Zoom in", larger, { icon: "plus" }),
    button("Fit", fit, { icon: "fit", hint: "Show the whole image (0)" }),
  );
}

/** @param {Desk} desk */
function sizes({ store }) {
  /** @param {number} width */
  const widen = (width) => store.choose({ width: clamp(Math.round(width) || 1, 1, WIDEST_BRUSH) });
  const width = slider("Brush size", 0, 10, (power) => widen(2 ** power));
  const exact = h("input", { type: "number", min: 1, "aria-label": "Brush size in pixels" });
  exact.oninput = () => exact.value && widen(exact.valueAsNumber);
  exact.onfocus = () => exact.select();
  exact.onblur = () => store.changed();
  const element = h("div", { class: "size" }, h("span", {}, "Size"), width, exact);
  store.watch(() => {
    const { choices } = store;
    element.hidden = choices.tool === "object";
    if (!width.matches(":active")) width.valueAsNumber = Math.log2(choices.width || 1);
    if (!exact.matches(":focus")) exact.valueAsNumber = choices.width || 1;
  });
  return element;
}

/**
 * What Shift, the right button and the wheel do, for a pen or a finger.
 * @param {Tools} tools
 */
function objectOptions({ desk: { store }, objects }) {
  const choosers = CLICKINGS.map(([clicking, name, icon, hint]) => {
    const toggle = () =>
      store.choose({ clicking: store.choices.clicking === clicking ? "new" : clicking });
    return button(name, toggle, { icon, hint });
  });
  const steps = [
    button("Smaller outline", () => objects.step(false), { icon: "shrink" }),
    button("Larger outline", () => objects.step(true), { icon: "grow" }),
  ];
  const element = h("div", { class: "size" }, group(...choosers, ...steps));
  store.watch(() => {
    const { tool, clicking } = store.choices;
    element.hidden = tool !== "object";
    for (const [place, chooser] of choosers.entries())
      press(chooser, CLICKINGS[place][0] === clicking);
    for (const step of steps) step.disabled = !objects.open;
  });
  return element;
}
