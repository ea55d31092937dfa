// The keys. One table serves both the keyboard and the help.
import { clamp, h } from "./dom.js";
import { canAccept } from "./model.js";
import { WIDEST_BRUSH } from "./toolbar.js";

/** @import { ClassList } from "./classes.js" */
/** @import { Strip } from "./strip.js" */
/** @import { Tools } from "./tools.js" */
/** @typedef {[meaning: string, actions: Record<string, () => unknown>, shown?: string]} Binding */

const PAN_PIXELS = 80;
const GESTURES = [
  ["Erase with any tool", "Right button, or the pen's eraser"],
  ["Zoom", "Wheel, Ctrl+wheel, or two fingers"],
  ["Move the image", "Space+drag, middle button, or two fingers"],
];

/**
 * @param {Tools} tools
 * @param {ClassList} classes
 * @param {Strip} strip
 * @param {() => void} showHelp
 * @returns {Binding[]}
 */
export function bindings(tools, classes, strip, showHelp) {
  const { desk } = tools;
  const { store, viewport } = desk;
  const { choices } = store;
  const use = (/** @type {Tool} */ tool) => () => store.choose({ tool });
  const moved = (/** @type {() => void} */ change) => () => [change(), desk.moved()];
  const pan = (/** @type {Point} */ [x, y]) =>
    moved(() => viewport.pan(x * PAN_PIXELS, y * PAN_PIXELS));
  const zoom = (/** @type {number} */ factor) => moved(() => viewport.zoom(factor));
  /** @type {(name: "brightness" | "contrast", step: number) => () => void} */
  const light = (name, step) => () => store.choose({ [name]: clamp(choices[name] + step, -2, 4) });
  /** @type {(one: Overlay) => () => void} */
  const toggle = (one) => () =>
    store.choose({ overlay: choices.overlay === one ? "fill" : one, isHidden: false });
  const resize = (/** @type {boolean} */ isUp) => () => {
    if (choices.tool === "region") return tools.pointer && tools.regions.step(tools.pointer, isUp);
    const width = isUp ? Math.ceil(choices.width * 1.25) : Math.floor(choices.width / 1.25);
    return store.choose({ width: clamp(width, 1, WIDEST_BRUSH) });
  };
  const corners = (/** @type {number} */ end) => () => {
    tools.corners = tools.corners.slice(0, end);
    tools.abandon();
    store.changed();
  };
  const digits = Array.from({ length: 9 }, (_, place) => [
    `${place + 1}`,
    () => store.state.classes[place] && store.chooseClass(store.state.classes[place].value),
  ]);
  const undo = () => (tools.corners.length ? corners(-1)() : desk.edit({ kind: "undo" }));
  const redo = () => desk.edit({ kind: "redo" });
  return [
    ["Brush, eraser", { B: use("brush"), E: use("eraser") }],
    ["Polygon, region, move", { P: use("polygon"), R: use("region"), H: use("hand") }],
    ["Smaller, larger brush or region", { "[": resize(false), "]": resize(true) }],
    [
      "Polygon: fill, drop a corner, cancel",
      { Enter: () => tools.closePolygon(), Backspace: corners(-1), Escape: corners(0) },
    ],
    ["Undo, redo", { "Ctrl+Z": undo, "Ctrl+Y": redo, "Ctrl+Shift+Z": redo }, "Ctrl+Z Ctrl+Y"],
    ["Choose a class", Object.fromEntries(digits), "1 … 9"],
    [
      "Add, rename, recolour, delete a class",
      {
        N: () => classes.add(),
        F2: () => classes.chosen?.rename(),
        C: () => classes.chosen?.recolour(),
        Delete: () => classes.chosen?.remove(),
      },
    ],
    [
      "Less, more of the class",
      { L: () => classes.chosen?.nudge(-0.25), M: () => classes.chosen?.nudge(0.25) },
    ],
    [
      "Outlines, doubt, image alone",
      {
        O: toggle("outlines"),
        D: toggle("doubts"),
        V: () => store.choose({ isHidden: !choices.isHidden }),
      },
    ],
    ["Darker, brighter", { ",": light("brightness", -0.25), ".": light("brightness", 0.25) }],
    ["Less, more contrast", { "<": light("contrast", -0.25), ">": light("contrast", 0.25) }],
    [
      "Zoom out, in, to fit",
      { "-": zoom(1 / 1.5), "+": zoom(1.5), "=": zoom(1.5), 0: moved(() => viewport.fit()) },
      "- + 0",
    ],
    [
      "Move the image",
      {
        "Shift+ArrowLeft": pan([1, 0]),
        "Shift+ArrowRight": pan([-1, 0]),
        "Shift+ArrowUp": pan([0, 1]),
        "Shift+ArrowDown": pan([0, -1]),
      },
      "Shift+arrows",
    ],
    [
      "Previous, next, suggested image",
      {
        ArrowLeft: () => strip.go(-1),
        ArrowRight: () => strip.go(1),
        S: () => strip.openSuggested(),
      },
      "← → S",
    ],
    ["Accept the prediction", { A: () => canAccept(desk) && desk.edit({ kind: "accept" }) }],
    ["Save the model", { "Ctrl+S": () => store.ask("start_job", { kind: "save" }) }],
    ["This help", { "?": showHelp }],
  ];
}

/**
 * @param {Binding[]} table
 * @param {KeyboardEvent} event
 */
export function actionFor(table, event) {
  const { key, target } = event;
  if (target instanceof HTMLInputElement) {
    const isTyped = target.type === "text" || target.type === "number";
    if (isTyped || (target.type === "range" && key.startsWith("Arrow"))) return undefined;
  }
  if (key === "Enter" && target instanceof HTMLButtonElement) return undefined;
  // Some keyboards type brackets with AltGr, which arrives as Ctrl and Alt.
  const hasControl = (event.ctrlKey || event.metaKey) && !event.altKey;
  const hasShift = event.shiftKey && (hasControl || key.length > 1);
  if (event.altKey && key.length > 1) return undefined;
  const name = key.length > 1 ? key : key.toUpperCase();
  const whole = `${hasControl ? "Ctrl+" : ""}${hasShift ? "Shift+" : ""}${name}`;
  return table.find(([, actions]) => Object.hasOwn(actions, whole))?.[1][whole];
}

/** @param {Binding[]} table */
export function helpOn(table) {
  const rows = table.flatMap(([meaning, actions, shown]) => {
    const keys = shown?.split(" ") ?? Object.keys(actions);
    return [h("dt", {}, meaning), h("dd", {}, ...keys.map((key) => h("kbd", {}, key)))];
  });
  const gestures = GESTURES.flatMap(([meaning, how]) => [h("dt", {}, meaning), h("dd", {}, how)]);
  const summary =
    "Paint a few strokes of each class, and then correct the prediction where it is wrong. " +
    "Short strokes on several images teach more than long ones on one.";
  return [h("p", {}, summary), h("dl", {}, ...gestures, ...rows)];
}
