// The panels under the classes: this image's mask, how good the model is, and the ways out.
import { button, counted, h, press, say } from "./dom.js";
import { measuring } from "./measuring.js";

/** @import { Desk } from "./desk.js" */
/** @import { Store } from "./store.js" */

/** @type {[JobKind, string, string, string][]} */
const JOBS = [
  ["save", "Save model", "Saving", "Save the model that is shown, with its sliders (Ctrl+S)"],
  ["apply", "Apply to all", "Applying", "Save this model, and write a mask for every image"],
  ["train", "Train full model", "Training", "Learn from all labels. It may take some minutes."],
];

/** @param {Desk} desk */
export function canAccept({ sheet, store, isCurrent }) {
  return store.state.has_model && Boolean(sheet?.layers[0].labels) && isCurrent;
}

/** @param {Desk} desk */
export function imagePanel(desk) {
  const accept = button("Accept prediction", () => desk.edit({ kind: "accept" }), {
    hint: "Turn the prediction into a full mask, to touch up (A)",
  });
  const clear = button("Clear", () => desk.edit({ kind: "clear" }), {
    hint: "Erase all labels of this image. Undo brings them back.",
  });
  desk.store.watch(() => {
    accept.disabled = !canAccept(desk);
    clear.disabled = !desk.canPaint || !desk.store.state.labelled.includes(desk.image);
  });
  const buttons = h("div", { class: "buttons" }, accept, clear);
  return h("section", {}, h("h2", {}, "This image"), buttons);
}

/** @param {Store} store */
export function modelPanel(store) {
  const sources = Object.entries({ quick: "From strokes", trained: "Trained" }).map(
    ([source, name]) => ({
      source,
      element: button(name, () => store.ask("choose_model", { source })),
    }),
  );
  const choice = h("div", { class: "group wide" }, ...sources.map((one) => one.element));
  const [number, meaning] = [h("strong"), h("span")];
  const jobs = JOBS.map(([kind, name, , hint]) =>
    button(name, () => store.ask("start_job", { kind }), { hint, kind }),
  );
  store.watch(() => {
    const { state, opening } = store;
    choice.hidden = !state.trained;
    for (const { source, element } of sources) press(element, source === state.source);
    const figure = state.source === "quick" && state.has_model ? state.figure : null;
    say(number, figure ? `${Math.round(100 * figure.accuracy)}%` : "");
    say(meaning, meaningOf(state));
    const isRunning = Boolean(state.job && !state.job.outcome);
    const [save, apply, train] = jobs;
    save.disabled = apply.disabled = isRunning || !state.has_model;
    train.disabled = isRunning || !state.has_model || state.labelled.length === 0;
    apply.hidden = !opening.can_apply;
  });
  return h(
    "section",
    {},
    h("h2", {}, "Model"),
    choice,
    h("p", { class: "figure" }, number, meaning),
    h("div", { class: "buttons" }, ...jobs),
    measuring(store),
    jobView(store),
  );
}

/** @param {State} state */
function meaningOf({ source, has_model, figure, classes }) {
  if (source === "trained") {
    return "Your strokes correct this model's answer nearby. It learns them when you train.";
  }
  if (!has_model) return "It starts to learn once two classes are painted.";
  if (!figure) return "Give each class a second stroke, to see how well it predicts unseen ones.";
  const unjudged = classes.filter((one) => one.painted && !figure.classes.includes(one.value));
  const names = unjudged.slice(0, 2).map((one) => one.name);
  if (unjudged.length > 2) names.push(`${unjudged.length - 2} more`);
  const what = figure.by_images ? "on images that it has not seen" : "that it has not seen";
  const rest = names.length ? ` Too few strokes to judge: ${names.join(", ")}.` : "";
  return `right on strokes ${what}, on average over ${figure.classes.length} classes.${rest}`;
}

/** @param {Store} store */
function jobView(store) {
  const [text, bar] = [h("p"), h("progress")];
  const cancel = button("Cancel", () => store.ask("cancel_job"));
  const running = h("div", { class: "running" }, bar, cancel);
  const view = h("div", { class: "job", role: "status" }, text, running);
  store.watch(() => {
    const { job } = store.state;
    view.hidden = !job;
    if (!job) return;
    const doing = JOBS.find(([kind]) => kind === job.kind)?.[2] ?? "Measuring";
    const count = job.total ? `, ${job.done} of ${counted(job.total, "step")}` : "";
    say(text, job.message ?? `${doing}: ${job.stage}${count}`);
    view.dataset.outcome = job.outcome ?? "";
    running.hidden = Boolean(job.outcome);
    if (job.total) bar.value = (job.done ?? 0) / job.total;
    else bar.removeAttribute("value");
  });
  return view;
}
