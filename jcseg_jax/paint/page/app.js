// Puts the page together.
import { ClassList } from "./classes.js";
import { Desk } from "./desk.js";
import { button, h } from "./dom.js";
import { actionFor, bindings, helpOn } from "./keys.js";
import { imagePanel, modelPanel } from "./model.js";
import { followPointers } from "./pointers.js";
import { Stage } from "./stage.js";
import { notices, statusBar } from "./status.js";
import { Store } from "./store.js";
import { Strip } from "./strip.js";
import { toolbar, zoomButtons } from "./toolbar.js";
import { Tools } from "./tools.js";

const pause = (/** @type {number} */ time) => new Promise((resolve) => setTimeout(resolve, time));

/**
 * Returns a function that takes the page down again.
 * @param {HTMLElement} parent
 * @param {Transport} transport
 * @param {boolean} isWholePage
 */
export function mount(parent, transport, isWholePage) {
  const root = parent.appendChild(h("div", { class: "painter", tabindex: 0 }));
  const ending = new AbortController();
  run(root, transport, isWholePage, ending.signal);
  return () => ending.abort();
}

/**
 * @param {HTMLElement} root
 * @param {Transport} transport
 * @param {boolean} isWholePage
 * @param {AbortSignal} signal
 */
async function run(root, transport, isWholePage, signal) {
  root.append(h("p", { class: "opening" }, "Opening the painter…"));
  let reply = await transport.send("open", {});
  while (reply.error && !signal.aborted) {
    const advice = reply.error.kind === "offline" ? transport.advice : "";
    root.replaceChildren(h("p", { class: "opening" }, `${reply.error.message} ${advice}`));
    await pause(transport.pollMilliseconds);
    reply = await transport.send("open", {});
  }
  if (signal.aborted) return;
  const store = new Store(transport, /** @type {Opening} */ (reply.result));
  const desk = new Desk(store);
  build(root, desk, isWholePage);
  if (isWholePage) keepPlaceInAddress(desk);
  /** @param {Event} event */
  const warn = (event) => void (desk.outbox.entries.length && event.preventDefault());
  addEventListener("beforeunload", warn, { signal });
  while (!signal.aborted) {
    await pause(transport.pollMilliseconds);
    if (document.hidden && !store.offline) continue;
    const { result, error } = await store.send("state");
    if (!error) store.receive(/** @type {State} */ (result));
    else if (error.kind !== "offline") store.tell({ text: error.message });
  }
}

/**
 * @param {HTMLElement} root
 * @param {Desk} desk
 * @param {boolean} isWholePage
 */
function build(root, desk, isWholePage) {
  const { store } = desk;
  const [tools, classes, strip] = [new Tools(desk), new ClassList(store), new Strip(desk)];
  const [stage, dialog] = [new Stage(tools), h("dialog")];
  const focus = () => root.focus({ preventScroll: true });
  /** @type {(title: string, ...content: Node[]) => void} */
  const showDialog = (title, ...content) => {
    const close = button("Close", () => dialog.close(), { icon: "close" });
    dialog.replaceChildren(h("header", {}, h("h1", {}, title), close), ...content);
    dialog.showModal();
  };
  const showHelp = () => showDialog("How to paint", ...helpOn(keys));
  const keys = bindings(tools, classes, strip, showHelp);
  root.replaceChildren(
    toolbar(desk, showHelp),
    h("aside", {}, classes.element, imagePanel(desk), modelPanel(store)),
    h("main", {}, stage.element, notices(tools), zoomButtons(desk)),
    strip.element,
    statusBar(tools, showDialog),
    dialog,
  );

  let holdsSpace = false;
  followPointers(stage.element, tools, {
    redraw: () => stage.redraw(),
    isPanning: () => holdsSpace || store.choices.tool === "hand",
    // In a notebook, the wheel scrolls past the painter until that is clicked.
    takesWheel: () => isWholePage || root.matches(":focus-within"),
  });
  root.onkeydown = root.onkeyup = (event) => {
    event.stopPropagation(); // A notebook has keys of its own.
    const isDown = event.type === "keydown";
    const isSpace = event.key === " " && event.target === root;
    if (isSpace) holdsSpace = isDown;
    const action = isDown && !dialog.open && actionFor(keys, event);
    if (action || isSpace) event.preventDefault();
    if (action) action();
  };
  root.onblur = () => {
    holdsSpace = false;
  };
  // The keys must go on working after a click, also on a button that is then disabled.
  root.onpointerup = ({ target }) => {
    const isRange = target instanceof HTMLInputElement && target.type === "range";
    if (isRange || (target instanceof Element && target.closest("button, .stage"))) focus();
  };
  root.addEventListener("refocus", focus);
  dialog.onclose = focus;
  dialog.onclick = ({ target }) => void (target === dialog && dialog.close());
  if (isWholePage) focus();
}

/**
 * So that a reload shows the same image.
 * @param {Desk} desk
 */
function keepPlaceInAddress(desk) {
  const wanted = Number.parseInt(location.hash.slice(1), 10);
  if (wanted) desk.open(wanted - 1);
  desk.store.watch(() => {
    const place = `#${desk.image + 1}`;
    if (location.hash !== place) history.replaceState(null, "", place);
  });
}
