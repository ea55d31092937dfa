// Building elements. Text always goes in as text, so no name can become markup.

export const DOUBLE_CLICK_MILLISECONDS = 500;
const ICONS = {
  brush: "M20 4c-5 2-8 5-10 8l2 2c3-2 6-5 8-10zM9 14c-3 0-3 4-5 5 4 2 7 0 7-3z",
  eraser: "M9 20l-5-5L15 4l6 6-10 10zM9 10l6 6M9 20h11",
  polygon: "M12 3l9 7-4 10H7l-4-9z",
  object: "M9 18c-4 0-6-3-6-6s2-5 4-6 3-3 6-3 6 3 6 7M12 11l9 4-4 2-2 4z",
  shrink: "M10 4v6H4M14 20v-6h6M3 3l7 7M21 21l-7-7",
  grow: "M4 10V4h6M20 14v6h-6M4 4l6 6M20 20l-6-6",
  hand: "M12 3v18M3 12h18M9 6l3-3 3 3M9 18l3 3 3-3M6 9l-3 3 3 3M18 9l3 3-3 3",
  undo: "M9 14L4 9l5-5M4 9h10a6 6 0 010 12h-3",
  redo: "M15 14l5-5-5-5M20 9H10a6 6 0 000 12h3",
  fit: "M4 9V4h5M20 9V4h-5M4 15v5h5M20 15v5h-5",
  light: "M12 3a9 9 0 100 18 9 9 0 000-18zM12 3v18M12 8h7M12 12h9M12 16h7",
  eye: "M2 12c5-9 15-9 20 0-5 9-15 9-20 0zM12 9a3 3 0 100 6 3 3 0 000-6z",
  help: "M12 3a9 9 0 100 18 9 9 0 000-18zM9.500 9.500c0-3 5-3 5 0 0 2-2.500 2-2.500 4M12 17v.1",
  plus: "M12 5v14M5 12h14",
  minus: "M5 12h14",
  close: "M6 6l12 12M18 6L6 18",
  rename: "M4 20l1-5L16 4l4 4L9 19zM14 6l4 4",
  trash: "M4 7h16M9 7V4h6v3M6 7l1 13h10l1-13",
  restore: "M4 5v5h5M4.500 10A8 8 0 114 13M12 8v4l3 2",
  previous: "M15 5l-7 7 7 7",
  next: "M9 5l7 7-7 7",
};

/** @typedef {keyof typeof ICONS} Icon */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, `${value}`);
  element.append(...children);
  return element;
}

/** @param {Icon} name */
export function icon(name) {
  const space = "http://www.w3.org/2000/svg";
  const picture = document.createElementNS(space, "svg");
  picture.setAttribute("viewBox", "0 0 24 24");
  picture.setAttribute("aria-hidden", "true");
  picture.appendChild(document.createElementNS(space, "path")).setAttribute("d", ICONS[name]);
  return picture;
}

/**
 * A `single` button takes a double click as one.
 * @param {string} label
 * @param {() => unknown} action
 * @param {{icon?: Icon, hint?: string, text?: boolean, kind?: string, single?: boolean}} options
 */
export function button(label, action, { icon: name, hint, text = !name, kind = "", single } = {}) {
  const attributes = { type: "button", class: kind, "aria-label": label, title: hint ?? label };
  const element = h("button", attributes, name ? icon(name) : "");
  if (text) element.append(h("span", {}, label));
  element.onclick = ({ detail }) => void ((single && detail > 1) || action());
  return element;
}

/**
 * A button that is struck through unless it is pressed.
 * @param {string} label
 * @param {() => unknown} action
 */
export const eye = (label, action) => button(label, action, { icon: "eye", kind: "eye" });

/**
 * @param {string} text
 * @param {HTMLElement} control
 */
export const labelled = (text, control) => h("label", {}, h("span", {}, text), control);

/**
 * @param {string} label
 * @param {number} min
 * @param {number} max
 * @param {(value: number) => unknown} action
 */
export function slider(label, min, max, action) {
  const element = h("input", { type: "range", min, max, step: "any", "aria-label": label });
  element.oninput = () => action(element.valueAsNumber);
  return element;
}

/**
 * Leaves an unchanged text alone, so that it can be selected and is not read out again.
 * @param {HTMLElement} element
 * @param {string} text
 */
export function say(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/**
 * @param {HTMLElement} element
 * @param {boolean} isPressed
 */
export function press(element, isPressed) {
  element.setAttribute("aria-pressed", `${isPressed}`);
}

/**
 * @param {number} count
 * @param {string} noun
 */
export const counted = (count, noun) =>
  `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/**
 * @param {number} value
 * @param {number} low
 * @param {number} high
 */
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export const wholePercent = (/** @type {number} */ share) => `${Math.round(100 * share)}%`;

export const pause = (/** @type {number} */ milliseconds) =>
  new Promise((resolve) => setTimeout(resolve, milliseconds));

export const randomId = () => crypto.getRandomValues(new Uint32Array(3)).join("-");

/** @param {HTMLCanvasElement} canvas */
export const contextOf = (canvas) =>
  /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
