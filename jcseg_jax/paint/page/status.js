// The line at the bottom, which is always in sight: what is going on, and whether all is saved.
import { button, counted, h, say } from "./dom.js";

/** @import { Answers } from "./answers.js" */
/** @import { Tools } from "./tools.js" */
/** @import { Store } from "./store.js" */

const SLOW_MILLISECONDS = 1200;
const DOINGS = {
  save: "Saving",
  apply: "Applying",
  train: "Training",
  measure: "Measuring",
  sample: "Drawing points",
};

/** @param {Tools} tools */
function activityOf({ desk, objects }) {
  const { state } = desk.store;
  if (desk.store.offline || desk.faults.image) return "";
  if (!desk.sheet || desk.isBehind) return "Opening the image…";
  if (objects.activity) return objects.activity;
  if (state.is_starting && state.source === "quick") {
    return "Loading the model, which is downloaded on first use. You can paint already.";
  }
  if (state.importing) return `Copying the labels of ${counted(state.importing, "more image")}…`;
  if (state.recalling) return `Learning the labels of ${counted(state.recalling, "more image")}…`;
  if (!desk.predictingSince) return "";
  const isSlow = performance.now() - desk.predictingSince > SLOW_MILLISECONDS;
  return isSlow ? "The model is preparing for this image. You can go on painting." : "Predicting…";
}

/**
 * @param {Store} store
 * @param {ShowDialog} showDialog
 */
function jobView(store, showDialog) {
  const text = button("", () => showDialog("The last job", h("p", {}, text.textContent ?? "")));
  const [bar, cancel] = [h("progress"), button("Cancel", () => store.ask("cancel_job"))];
  const view = h("div", { class: "job", role: "status" }, text, bar, cancel);
  store.watch(() => {
    const { job } = store.state;
    view.hidden = !job;
    if (!job) return;
    const count = job.total ? `, ${job.done} of ${counted(job.total, "step")}` : "";
    text.title = job.message ?? `${DOINGS[job.kind]}: ${job.stage}${count}`;
    say(text, text.title);
    view.dataset.outcome = job.outcome ?? "";
    bar.hidden = cancel.hidden = Boolean(job.outcome);
    if (job.total) bar.value = (job.done ?? 0) / job.total;
    else bar.removeAttribute("value");
  });
  return view;
}

/**
 * @param {Tools} tools
 * @param {Answers} answers
 * @param {ShowDialog} showDialog
 */
export function statusBar(tools, answers, showDialog) {
  const { desk } = tools;
  const { store } = desk;
  const [title, saved] = [h("span", { class: "title" }), h("span", { class: "saved" })];
  const activity = h("span", { class: "activity", role: "status" });
  const listed = () => h("ul", {}, ...store.state.notes.map((text) => h("li", {}, text)));
  const notes = button("Notes", () => showDialog("Notes", listed()), { kind: "notes" });
  saved.title = `In ${store.opening.folder}`;
  store.watch(() => {
    const size = desk.sheet ? `  ·  ${desk.sheet.width} × ${desk.sheet.height}` : "";
    const gaps = desk.sheet?.no_data ? `  ·  ${Math.ceil(100 * desk.sheet.no_data)}% no data` : "";
    const waiting = desk.outbox.entries.length + answers.outbox.entries.length;
    const fault = desk.faults.saving ?? answers.fault;
    title.title = store.opening.titles[desk.image];
    say(title, store.choices.step === "paint" ? title.title + size + gaps : "");
    say(activity, activityOf(tools));
    say(saved, waiting ? (fault ? "Not saved" : "Saving…") : "All saved");
    say(notes, counted(store.state.notes.length, "note"));
    saved.classList.toggle("failed", Boolean(waiting && fault));
    notes.disabled = store.state.notes.length === 0;
  });
  return h("footer", {}, title, activity, jobView(store, showDialog), notes, saved);
}
