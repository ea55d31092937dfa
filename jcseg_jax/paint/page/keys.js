// The keys. One table serves both the keyboard and the help.
import { clamp, h } from "./dom.js";
import { accept } from "./prediction.js";
import { step } from "./slices.js";
import { WIDEST_BRUSH } from "./toolbar.js";

/** @import { ClassList } from "./classes.js" */
/** @import { Steps } from "./steps.js" */
/** @import { Strip } from "./strip.js" */
/** @import { Tools } from "./tools.js" */
/** @typedef {[meaning: string, actions: Record<string, () => unknown>, shown?: string]} Binding */

const PAN_PIXELS = 80;
// What these keys type on a US keyboard, without and with Shift.
/** @type {Record<string, string>} */
const SIGNS = {
  BracketLeft: "[{",
  BracketRight: "]}",
  Comma: ",<",
  Period: ".>",
  Slash: "/?",
  Minus: "-_",
  Equal: "=+",
};
// Holding one of these down does it once.
const SINGLE = ["N", "A", "G", "Delete", "Ctrl+S"];
const GESTURES = [
  ["Erase with any tool", "Right button, or the pen's eraser"],
  ["Add to the last object, take away", "Shift+click, right click"],
  ["Remove an object", "Right click, with the Object tool"],
  ["Zoom", "Wheel, Ctrl+wheel, or two fingers"],
  ["Move the image", "Space+drag, middle button, or two fingers"],
  ["Step through a stack", "Shift+wheel"],
];

/**
 * @param {Tools} tools
 * @param {ClassList} classes
 * @param {Strip} strip
 * @param {Steps} steps
 * @param {() => void} showHelp
 * @returns {Binding[]}
 */
export function bindings(tools, classes, strip, steps, showHelp) {
  const { desk, polygon } = tools;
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
    store.choose({
      overlay: choices.overlay === one ? "fill" : one,
      isHidden: false,
      hidesPrediction: false,
    });
  const resize = (/** @type {boolean} */ isUp) => () => {
    if (choices.tool === "object") return tools.objects.step(isUp);
    const width = isUp ? Math.ceil(choices.width * 1.25) : Math.floor(choices.width / 1.25);
    return store.choose({ width: clamp(width, 1, WIDEST_BRUSH) });
  };
  const cancel = () => {
    if (choices.showsContrast && !polygon.isOpen) store.choose({ showsContrast: false });
    else polygon.cancel();
  };
  const digits = Array.from({ length: 9 }, (_, place) => [
    `${place + 1}`,
    () => store.state.classes[place] && store.chooseClass(store.state.classes[place].value),
  ]);
  const [undo, redo] = [() => tools.undo(), () => tools.redo()];
  const [back, on] = [() => step(tools, -1), () => step(tools, 1)];
  const inTime = (/** @type {number} */ steps) => () =>
    desk.stack?.time && step(tools, steps, desk.stack.time);
  return [
    ["Brush, eraser", { B: use("brush"), E: use("eraser") }],
    ["Polygon, object, move", { P: use("polygon"), R: use("object"), H: use("hand") }],
    ["Smaller, larger brush or outline", { "[": resize(false), "]": resize(true) }],
    [
      "Polygon: fill, drop a corner, cancel",
      { Enter: () => polygon.close(), Backspace: () => polygon.undo(), Escape: cancel },
    ],
    ["Undo, redo", { "Ctrl+Z": undo, "Ctrl+Y": redo, "Ctrl+Shift+Z": redo }, "Ctrl+Z Ctrl+Y"],
    ["Choose a class", Object.fromEntries(digits), "1 … 9"],
    [
      "Add, rename, recolour, delete a class",
      {
        N: () => classes.add(),
        F2: () => classes.rename(),
        C: () => classes.recolour(),
        Delete: () => classes.remove(),
      },
    ],
    ["Less, more of the class", { L: () => classes.nudge(-0.25), M: () => classes.nudge(0.25) }],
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
    ["Previous, next slice", { ArrowDown: back, ArrowUp: on, PageDown: back, PageUp: on }, "↓ ↑"],
    ["Earlier, later in time", { J: inTime(-1), K: inTime(1) }],
    [
      "The neighbouring slices' labels",
      { G: () => store.choose({ showsNeighbours: !choices.showsNeighbours }) },
    ],
    ["Accept the prediction", { A: () => accept(desk) }],
    ["Ask me, Verify", { Q: () => steps.go("ask"), Y: () => steps.go("verify") }],
    ["Save the model", { "Ctrl+S": () => store.ask("start_job", { kind: "save" }) }],
    ["This help", { "?": showHelp }],
  ];
}

/**
 * The key's character, and then its place: Cyrillic has no B, and AZERTY's digits need Shift.
 * @param {KeyboardEvent} event
 */
export function namesOf({ key, code, shiftKey, altKey, ctrlKey, metaKey }) {
  // Some keyboards type brackets with AltGr, which arrives as Ctrl and Alt, or with Option.
  if (altKey) return /^[^a-z\d]$/i.test(key) ? [key] : [];
  const names = [/^[a-z]$/.test(key) ? key.toUpperCase() : key];
  const isForeign = /[^ -~]|^(Dead|Process|Unidentified|)$/.test(key);
  if (isForeign || (code.startsWith("Digit") && !shiftKey)) {
    names.push(SIGNS[code]?.[Number(shiftKey)] ?? code.replace(/^(Key|Digit)/, ""));
  }
  const hasControl = ctrlKey || metaKey;
  return names.map((name) => {
    const hasShift = shiftKey && (hasControl || name.length > 1);
    return `${hasControl ? "Ctrl+" : ""}${hasShift ? "Shift+" : ""}${name}`;
  });
}

/**
 * Whether the key belongs to the control that has the focus.
 * @param {KeyboardEvent} event
 */
export function isTaken({ key, code, target }) {
  const type = target instanceof HTMLInputElement ? target.type : "";
  if (type === "text") return true;
  if (type === "number") return /^(\d|[.,]|Arrow.*|Backspace|Delete)$/.test(key);
  if (type === "range") return /^(Arrow|Page)/.test(key);
  const isControl = target instanceof Element && target.matches("button, a, input");
  return isControl && (key === "Enter" || code === "Space");
}

/**
 * Gives a function that says whether the space bar is held.
 * @param {HTMLElement} root
 * @param {Binding[]} table
 * @param {Tools} tools
 */
export function followKeys(root, table, tools) {
  const actions = new Map(table.flatMap(([, named]) => Object.entries(named)));
  let holdsSpace = false;
  root.onkeydown = root.onkeyup = (event) => {
    const { key, code, target, type } = event;
    event.stopPropagation(); // A notebook has keys of its own.
    if (code === "Space") holdsSpace = type === "keydown";
    if (type === "keyup" || event.isComposing || root.querySelector("dialog[open]")) return;
    const isField = target instanceof Element && target.matches("[type=text], [type=number]");
    const leave = () => root.focus({ preventScroll: true });
    if (isField && (key === "Enter" || key === "Escape")) return leave();
    if (isTaken(event)) return;
    const name = namesOf(event).find((candidate) => actions.has(candidate));
    if (!name && code !== "Space") return;
    event.preventDefault();
    if (isField) leave();
    if (!name || (event.repeat && SINGLE.includes(name))) return;
    // Nothing may change the image, or move it, under a stroke that is being drawn.
    if (!tools.pressed) actions.get(name)?.();
    else if (name === "Escape" || name === "Ctrl+Z") tools.abandon();
    tools.desk.store.changed();
  };
  root.addEventListener("focusout", ({ relatedTarget }) => {
    holdsSpace &&= relatedTarget instanceof Node && root.contains(relatedTarget);
  });
  return () => holdsSpace;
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
    "Ask me then teaches the model fastest, and Verify gives areas with error bars.";
  return [h("p", {}, summary), h("dl", {}, ...gestures, ...rows)];
}
