// Puts the page together.
import { Answers } from "./answers.js";
import { ClassList } from "./classes.js";
import { Desk } from "./desk.js";
import { button, h, pause } from "./dom.js";
import { bindings, followKeys, helpOn } from "./keys.js";
import { modelPanel } from "./model.js";
import { notices } from "./notices.js";
import { Outbox } from "./outbox.js";
import { overview } from "./overview.js";
import { followPointers } from "./pointers.js";
import { predictionPanel } from "./prediction.js";
import { sliceBar } from "./slices.js";
import { Stage } from "./stage.js";
import { statusBar } from "./status.js";
import { Steps } from "./steps.js";
import { Store } from "./store.js";
import { Strip } from "./strip.js";
import { toolbar, zoomButtons } from "./toolbar.js";
import { Tools } from "./tools.js";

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
  // A sample is answered blind, so a reload must not show the prediction.
  const step = location.hash.split("/")[1];
  if (isWholePage && (step === "ask" || step === "verify")) store.choices.step = step;
  const desk = new Desk(store, await Outbox.open(store), await firstImage(store, isWholePage));
  const answers = new Answers(store, await Outbox.open(store, "-answers"));
  build(root, desk, answers, isWholePage);
  if (isWholePage) keepPlaceInAddress(desk);
  /** @param {Event} event */
  const warn = (event) => {
    if (desk.outbox.entries.length || answers.outbox.entries.length) event.preventDefault();
  };
  addEventListener("beforeunload", warn, { signal });
  while (!signal.aborted) {
    await pause(transport.pollMilliseconds);
    if (document.hidden && !store.offline) continue;
    const { result, error } = await store.send("state");
    if (!error) store.receive(/** @type {State} */ (result));
    else if (error.kind !== "offline") store.remark(error.message);
  }
}

/**
 * @param {HTMLElement} root
 * @param {Desk} desk
 * @param {Answers} answers
 * @param {boolean} isWholePage
 */
function build(root, desk, answers, isWholePage) {
  const { store } = desk;
  const dialog = h("dialog");
  /** @type {ShowDialog} */
  const showDialog = (title, ...content) => {
    const close = button("Close", () => dialog.close(), { icon: "close" });
    dialog.replaceChildren(h("header", {}, h("h1", {}, title), close), ...content);
    dialog.showModal();
  };
  const [tools, strip] = [new Tools(desk), new Strip(desk)];
  const [stage, classes] = [new Stage(tools), new ClassList(desk, showDialog)];
  const steps = new Steps(root, desk, answers);
  stage.element.append(steps.pins);
  const showHelp = () => showDialog("How to paint", ...helpOn(keys));
  const keys = bindings(tools, classes, strip, steps, showHelp);
  const panels = [classes.element, classes.controls, predictionPanel(desk)];
  root.replaceChildren(
    toolbar(tools, steps.switch, showHelp),
    h(
      "aside",
      {},
      ...panels,
      modelPanel(store, showDialog, () => steps.go("verify")),
    ),
    h("main", {}, stage.element, overview(desk), zoomButtons(desk), ...notices(tools)),
    sliceBar(tools),
    strip.element,
    steps.element,
    statusBar(tools, answers, showDialog),
    dialog,
  );

  const focus = () => {
    const wasRenaming = classes.endRenaming();
    root.focus({ preventScroll: true });
    return wasRenaming;
  };
  const holdsSpace = followKeys(root, keys, tools);
  followPointers(stage.element, tools, {
    redraw: () => stage.redraw(),
    isPanning: () => holdsSpace() || store.choices.tool === "hand",
    // In a notebook, the wheel scrolls past the painter until that is clicked.
    takesWheel: () => isWholePage || root.matches(":focus-within"),
    focus,
  });
  // A click leaves the keys to the painter. A double click's second leaves them to the field that
  // its first has opened.
  root.onmousedown = (event) => {
    if (!(event.target instanceof Element && event.target.closest("button, a"))) return;
    event.preventDefault();
    if (event.detail < 2) focus();
  };
  root.onclick = root.onpointerup = ({ target, pointerType }) => {
    const isControl = target instanceof Element && target.matches("[type=range], [type=checkbox]");
    if (pointerType && isControl) focus();
  };
  dialog.onclose = focus;
  dialog.onmousedown = ({ target, detail, offsetX: x, offsetY: y }) => {
    const isOutside = x < 0 || y < 0 || x > dialog.offsetWidth || y > dialog.offsetHeight;
    if (target === dialog && isOutside && detail < 2) dialog.close();
  };
  if (isWholePage) focus();
}

/**
 * The one in the address, so that a reload shows the same image. Otherwise one that has data.
 * @param {Store} store
 * @param {boolean} isWholePage
 */
async function firstImage(store, isWholePage) {
  const wanted = isWholePage ? Number.parseInt(location.hash.slice(1), 10) - 1 : -1;
  if (wanted in store.opening.titles) return wanted;
  const { result } = await store.send("first_image");
  const image = /** @type {{image: number} | undefined} */ (result)?.image ?? 0;
  return store.stacks[image]?.front ?? image;
}

/** @param {Desk} desk */
function keepPlaceInAddress(desk) {
  desk.store.watch(() => {
    const { step } = desk.store.choices;
    const place = `#${desk.image + 1}${step === "paint" ? "" : `/${step}`}`;
    if (location.hash !== place) history.replaceState(null, "", place);
  });
}
