// Plain words for what is going on, what has gone wrong, and what to do next.
import { button, counted, h, say } from "./dom.js";

/** @import { Tools } from "./tools.js" */
/** @import { Desk } from "./desk.js" */
/** @import { Store } from "./store.js" */

const MESSAGE_MILLISECONDS = 9000;
const SLOW_MILLISECONDS = 1200;

/** @param {Desk} desk */
function troubleOf({ store, faults, outbox }) {
  const count = outbox.entries.length;
  const waiting = count
    ? ` This page keeps ${counted(count, "unsaved edit")} and tries again.`
    : "";
  if (store.offline) return `${store.offline.message}${waiting} ${store.transport.advice}`;
  if (faults.saving) return `Not saved. ${faults.saving.message}${waiting}`;
  if (faults.image) return faults.image.message;
  return faults.model ? `There is no prediction. ${faults.model.message}` : "";
}

/** @param {Tools} tools */
function activityOf({ desk, regions }) {
  const { state } = desk.store;
  if (desk.store.offline || desk.faults.image) return "";
  if (!desk.sheet) return "Opening the image…";
  if (regions.isWaiting) return "Finding the regions…";
  if (state.is_starting && state.source === "quick") {
    return "Loading the model, which is downloaded on first use. You can paint already.";
  }
  if (state.importing) return `Copying the labels of ${counted(state.importing, "more image")}…`;
  if (state.recalling) return `Learning the labels of ${counted(state.recalling, "more image")}…`;
  if (!desk.predictingSince) return "";
  const isSlow = performance.now() - desk.predictingSince > SLOW_MILLISECONDS;
  return isSlow ? "The model is preparing for this image. You can go on painting." : "Predicting…";
}

/** @param {Tools} tools */
function hintOf({ desk, corners }) {
  const { state, choices, chosenClass } = desk.store;
  const unpainted = state.classes.filter((one) => !one.painted);
  if (!desk.canPaint) return "";
  if (choices.isHidden) return "The image is shown alone. The eye, or V, brings the colours back.";
  if (choices.tool === "polygon") {
    return corners.length > 2
      ? "Click the first corner, or press Enter, to fill the polygon."
      : "Click the polygon's corners.";
  }
  if (choices.tool === "region") return "Click to label a region. The wheel grows and shrinks it.";
  if (desk.pointedAt) return "The model doubts most in the ring. Paint what is there.";
  if (state.tests.includes(desk.image)) return "This is a test image, so no model learns from it.";
  if (state.has_model) {
    if (choices.overlay === "doubts") return "The brighter, the more the model doubts.";
    return state.labelled.length === 1 && state.source === "quick"
      ? "Paint where the prediction is wrong. Then try another image."
      : "";
  }
  if (state.recalling || state.importing || (state.is_starting && state.labelled.length > 1)) {
    return "";
  }
  if (state.classes.length < 2)
    return "Add a class for each kind of thing, and for the background.";
  if (!state.labelled.length) {
    return `Paint a stroke on some “${chosenClass?.name}”. Double-click a class to rename it.`;
  }
  const other = unpainted.find((one) => state.is_starting && one !== chosenClass) ?? unpainted[0];
  return state.is_starting || !other ? "" : `Now paint a second class, such as “${other.name}”.`;
}

/**
 * What lies over the image.
 * @param {Tools} tools
 */
export function notices(tools) {
  const { store } = tools.desk;
  const trouble = h("p", { class: "trouble", role: "alert" });
  const hint = h("p", { class: "hint" });
  store.watch(() => {
    say(trouble, troubleOf(tools.desk));
    say(hint, trouble.textContent ? "" : hintOf(tools));
  });
  return h("div", { class: "notices" }, trouble, hint, messages(store));
}

/** @param {Store} store */
function messages(store) {
  const element = h("div", { class: "message", role: "status" });
  let shown = store.message;
  let timer = 0;
  store.watch(() => {
    if (shown === store.message) return;
    shown = store.message;
    clearTimeout(timer);
    element.replaceChildren();
    if (!shown) return;
    const { text, action } = shown;
    const dismiss = () => store.tell(undefined);
    element.append(h("span", {}, text));
    if (action) element.append(button(action[0], () => [dismiss(), action[1]()]));
    element.append(button("Dismiss", dismiss, { icon: "close" }));
    // What can be undone, or was not done, must not vanish unread.
    if (!action && !text.startsWith("Not ")) timer = setTimeout(dismiss, MESSAGE_MILLISECONDS);
  });
  return element;
}

/**
 * @param {Tools} tools
 * @param {(title: string, ...content: Node[]) => void} showDialog
 */
export function statusBar(tools, showDialog) {
  const { desk } = tools;
  const { store } = desk;
  const [title, saved] = [h("span", { class: "title" }), h("span", { class: "saved" })];
  const activity = h("span", { class: "activity", role: "status" });
  const listed = () => h("ul", {}, ...store.state.notes.map((text) => h("li", {}, text)));
  const notes = button("Notes", () => showDialog("Notes", listed()), { kind: "notes" });
  saved.title = `In ${store.opening.folder}`;
  store.watch(() => {
    const size = desk.sheet ? `  ·  ${desk.sheet.width} × ${desk.sheet.height}` : "";
    const waiting = desk.outbox.entries.length;
    say(title, store.opening.titles[desk.image] + size);
    say(activity, activityOf(tools));
    say(saved, waiting ? (desk.faults.saving ? "Not saved" : "Saving…") : "All saved");
    say(notes, counted(store.state.notes.length, "note"));
    saved.classList.toggle("failed", Boolean(waiting && desk.faults.saving));
    notes.hidden = store.state.notes.length === 0;
  });
  return h("footer", {}, title, activity, notes, saved);
}
