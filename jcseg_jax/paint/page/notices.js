// What lies over the image: what has gone wrong, what to do next, and questions.
import { button, counted, h, say } from "./dom.js";
import { isCovered, sharesOf } from "./planes.js";

/** @import { Desk } from "./desk.js" */
/** @import { Tools } from "./tools.js" */
/** @import { Message, Store } from "./store.js" */

/**
 * Why edits or answers cannot be saved, if they cannot.
 * @param {{store: Store, outbox: Desk["outbox"]}} saver
 * @param {Fault | undefined} fault
 * @param {string} noun
 */
export function troubleSaving({ store, outbox }, fault, noun) {
  const count = outbox.entries.length;
  const kept = `This page keeps ${counted(count, `unsaved ${noun}`)} and tries again.`;
  const waiting = count ? ` ${kept}${outbox.isKept ? "" : " Keep it open until then."}` : "";
  if (store.offline) return `${store.offline.message}${waiting} ${store.transport.advice}`;
  return fault ? `Not saved. ${fault.message}${waiting}` : "";
}

/** @param {Desk} desk */
function troubleOf(desk) {
  const { faults } = desk;
  const saving = troubleSaving(desk, faults.saving, "edit");
  if (saving) return saving;
  if (faults.image) return faults.image.message;
  return faults.model ? `There is no prediction. ${faults.model.message}` : "";
}

/**
 * Why no prediction is to be seen, although there is a model.
 * @param {Store} store
 * @param {Sheet} sheet
 */
function absenceOf(store, sheet) {
  const { state, choices } = store;
  const { labels } = sheet.layers[0];
  if (!state.has_model || !labels) return "";
  if (choices.hidesPrediction) return "The prediction is hidden. Its eye brings it back.";
  if (choices.overlay === "doubts") return "The brighter, the more the model doubts.";
  if (isCovered(sheet, state.classes)) return "Your mask covers the prediction. Touch it up.";
  const predicted = state.classes.filter(({ value }) => sharesOf(labels)[value] > 0);
  const seen = predicted.filter(({ value }) => !store.lookOf(value).isHidden);
  if (seen.length < predicted.length && seen.every(({ background }) => background)) {
    return "The predicted classes are hidden. Their eyes bring them back.";
  }
  return predicted.length === 1 ? `All of this image is predicted as “${predicted[0].name}”.` : "";
}

/** @param {Tools} tools */
function hintOf({ desk: { store, sheet, canPaint, pointedAt }, polygon, objects }) {
  const { state, choices, chosenClass } = store;
  if (!canPaint || !sheet) return "";
  if (sheet.no_data === 1) return "This image has no data, so there is nothing to paint.";
  if (choices.isHidden) return "The image is shown alone. The eye, or V, brings the colours back.";
  if (polygon.isOpen && polygon.corners.length > 2) {
    const end = polygon.erases ? "erase" : "fill";
    return `Click the first corner, or press Enter, to ${end} the polygon. Drag a corner to move it.`;
  }
  if (pointedAt) return "The model doubts most in the ring. Paint what is there.";
  if (objects.isChosen) {
    const [{ objectCount }, { isEncoded }] = [objects.desk, objects.sights.now];
    const lacksClass = isEncoded && objects.open && !state.has_model && objectCount > 4;
    const count = objectCount ? `${counted(objectCount, "object")}. ` : "";
    return count + ((lacksClass && firstStepOf(store)) || objects.hint);
  }
  const absence = absenceOf(store, sheet);
  if (absence) return absence;
  if (choices.tool === "polygon") return "Click the polygon's corners.";
  if (state.tests.includes(sheet.image)) return "This is a test image, so no model learns from it.";
  if (chosenClass?.unlearned) return `Train again, so that the model learns “${chosenClass.name}”.`;
  if (!state.has_model) return firstStepOf(store);
  if (sheet.no_data > 0.01)
    return "Where the image is hatched, it has no data and takes no strokes.";
  return state.labelled.length === 1 && state.source === "quick"
    ? "Paint where the prediction is wrong. Then press Ask me, and let the model choose."
    : "";
}

/** @param {Store} store */
function firstStepOf({ state, chosenClass }) {
  const { classes, labelled, is_starting } = state;
  if (state.recalling || state.importing || (is_starting && labelled.length > 1)) return "";
  if (classes.length < 2) return "Add a class for each kind of thing, and for the background.";
  if (!labelled.length && !state.answers) {
    return `Paint a stroke on some “${chosenClass?.name}”. Double-click a class to rename it. Or press Ask me.`;
  }
  const other = is_starting ? undefined : classes.find(({ painted }) => !painted);
  return other ? `For a prediction, paint a second class, such as “${other.name}”.` : "";
}

/** @param {Tools} tools */
export function notices(tools) {
  const { desk } = tools;
  const { store } = desk;
  const trouble = h("p", { class: "trouble", role: "alert" });
  const hint = h("p", { class: "hint" });
  store.watch(() => {
    say(trouble, troubleOf(desk));
    say(hint, trouble.textContent ? "" : hintOf(tools));
  });
  return [
    h("div", { class: "notices" }, trouble, hint, question(desk)),
    h("div", { class: "notices low" }, message(store, "passing"), message(store, "lasting")),
  ];
}

/** @param {Desk} desk */
function question(desk) {
  /** @type {(name: string, keep: boolean) => HTMLButtonElement} */
  const answer = (name, keep) =>
    button(name, () => desk.store.ask("settle_change", { image: desk.image, keep }));
  const answers = [answer("Keep the labels", true), answer("Start afresh", false)];
  const element = h(
    "div",
    { class: "question", role: "group" },
    h("p", {}, "This image has changed since it was painted. Do its labels still fit?"),
    h("div", { class: "buttons" }, ...answers),
  );
  desk.store.watch(() => {
    element.hidden = !desk.isChanged;
  });
  return element;
}

/**
 * @param {Store} store
 * @param {"passing" | "lasting"} kind
 */
export function message(store, kind) {
  const element = h("div", { class: "message", role: "status" });
  /** @type {Message | undefined} */
  let shown;
  const dismiss = () => {
    store[kind] = undefined;
    store.changed();
  };
  store.watch(() => {
    if (shown === store[kind]) return;
    shown = store[kind];
    element.replaceChildren();
    if (!shown) return;
    const { text, action } = shown;
    element.append(h("span", {}, text));
    if (action) element.append(button(action[0], () => [dismiss(), action[1]()]));
    element.append(button("Dismiss", dismiss, { icon: "close" }));
  });
  return element;
}
