// The model's panel: how good it is, what can be done with it, and what has come of that.
import { button, h, press, say } from "./dom.js";
import { measuring } from "./measuring.js";

/** @import { Store } from "./store.js" */

const REPORT = "report.html";
const TABLES = ["images.csv", "objects.csv"];

/**
 * @param {Store} store
 * @param {ShowDialog} showDialog
 */
export function modelPanel(store, showDialog) {
  const [quick, trained] = Object.entries({ quick: "From strokes", trained: "Trained" }).map(
    ([source, name]) => button(name, () => store.ask("choose_model", { source })),
  );
  /** @type {(kind: JobKind, name: string, hint: string) => HTMLButtonElement} */
  const job = (kind, name, hint) =>
    button(name, () => store.ask("start_job", { kind }), { hint, kind, single: true });
  const save = job("save", "Save model", "Save the model that is shown, with its sliders (Ctrl+S)");
  const apply = job("apply", "Apply to all", "Save this model, and write a mask for every image");
  const train = job(
    "train",
    "Train full model",
    "Learn from all labels. It may take some minutes.",
  );
  const form = measuring(store);
  const measure = button("Measure…", () => showDialog("Count and measure", form), {
    hint: "Count and measure the objects of all images",
  });
  const [number, meaning] = [h("strong"), h("span")];
  meaning.onclick = () =>
    showDialog("The model", h("p", {}, `${number.textContent} ${meaning.title}`));
  store.watch(() => {
    const { state, opening, isWorking } = store;
    press(quick, state.source === "quick");
    press(trained, state.source === "trained");
    trained.disabled = !state.trained;
    say(meaning, meaningOf(state));
    meaning.title = meaningOf(state);
    save.disabled = isWorking || !state.has_model;
    apply.disabled = measure.disabled = save.disabled || !opening.can_apply;
    train.disabled = save.disabled || state.labelled.length === 0;
  });
  return h(
    "section",
    { class: "model" },
    h("header", {}, h("h2", {}, "Model"), h("div", { class: "group" }, quick, trained)),
    h("p", { class: "figure" }, number, meaning),
    h("div", { class: "buttons" }, save, apply, measure, train),
    results(store),
  );
}

/** @param {State} state */
export function meaningOf(state) {
  const { source, has_model } = state;
  if (source === "trained") {
    return "Your strokes correct this model's answer nearby. It learns them when you train.";
  }
  const isReading = state.is_starting || state.importing || state.recalling;
  if (!has_model && isReading && state.labelled.length) return "It is about to learn your labels.";
  if (!has_model) return "It starts to learn once two classes are painted.";
  return "It learns all that you paint.";
}

/** @param {Store} store */
function results(store) {
  const { report } = store.transport;
  const tables = TABLES.map((name) =>
    button(name, () => download(store, name), { hint: `Download ${name}` }),
  );
  const link = h("a", { target: "_blank", title: "Open the trained model's report" }, "Report");
  // A notebook serves no pages.
  const copy = button("Report", () => download(store, REPORT), { hint: `Download ${REPORT}` });
  store.watch(() => {
    const { downloads } = store.state;
    for (const [place, name] of TABLES.entries())
      tables[place].disabled = !downloads.includes(name);
    copy.disabled = !downloads.includes(REPORT);
    if (report && !copy.disabled) link.href = report;
    else link.removeAttribute("href");
  });
  return h("div", { class: "results" }, ...tables, report ? link : copy);
}

/**
 * @param {Store} store
 * @param {string} name
 */
async function download(store, name) {
  const { error, buffers } = await store.send("table", { name });
  if (error) return store.remark(`Not done. ${error.message}`);
  const href = URL.createObjectURL(new Blob([buffers[0].slice()]));
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
