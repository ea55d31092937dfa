// The model's panel: how good it is, what can be done with it, and what has come of that.
import { button, counted, h, press, say, wholePercent } from "./dom.js";
import { measuring } from "./measuring.js";

/** @import { Store } from "./store.js" */

const REPORT = "report.html";
/** What a sample's accuracy is of. */
export const STANDINGS = {
  same: "",
  calibrated: " before the calibration",
  adjusted: " with the earlier sliders",
  earlier: " by an earlier model",
};
const TABLES = ["images.csv", "objects.csv"];

/**
 * @param {Store} store
 * @param {ShowDialog} showDialog
 * @param {() => void} verify
 */
export function modelPanel(store, showDialog, verify) {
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
  const form = measuring(store, verify);
  const measure = button("Measure…", () => showDialog("Count and measure", form), {
    hint: "Count and measure the objects of all images",
  });
  const [number, meaning] = [h("strong"), h("span")];
  meaning.onclick = verify;
  store.watch(() => {
    const { state, opening, isWorking } = store;
    press(quick, state.source === "quick");
    press(trained, state.source === "trained");
    trained.disabled = !state.trained;
    const accuracy = state.sample?.accuracy;
    say(number, accuracy ? wholePercent(accuracy[0] ?? 0) : "");
    say(meaning, meaningOf(state));
    meaning.title = meaningOf(state);
    save.disabled = isWorking || !state.has_model;
    apply.disabled = save.disabled || !opening.can_apply;
    measure.disabled = isWorking || !opening.can_apply || !(state.has_model || state.has_outlines);
    train.disabled = save.disabled || state.labelled.length + state.answers === 0;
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
  const { source, has_model, sample } = state;
  if (sample?.accuracy) {
    const [low, high] = [sample.accuracy[1], sample.accuracy[2]].map(wholePercent);
    const points = counted(sample.points, "verified point");
    return `(${low} to ${high}) is predicted right${STANDINGS[sample.standing ?? "same"]}, from ${points}.`;
  }
  if (source === "trained") {
    return "Your strokes correct it nearby, and it learns them when you train. Verify tells its accuracy.";
  }
  const isReading = state.is_starting || state.importing || state.recalling;
  if (!has_model && isReading && (state.labelled.length || state.answers))
    return "It is about to learn your labels.";
  if (!has_model) return "It starts to learn once two classes are painted or answered.";
  return "Its accuracy is unknown. Verify measures it, and the areas, with error bars.";
}

/** @param {Store} store */
function results(store) {
  const { report } = store.transport;
  const tables = TABLES.map((name) =>
    button(name, () => download(store, "table", name), { hint: `Download ${name}` }),
  );
  const link = h("a", { target: "_blank", title: "Open the trained model's report" }, "Report");
  // A notebook serves no pages.
  const copy = button("Report", () => download(store, "table", REPORT), {
    hint: `Download ${REPORT}`,
  });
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
 * @param {"table" | "result"} method
 * @param {string} name
 */
export async function download(store, method, name) {
  const { error, buffers } = await store.send(method, { name });
  if (error) return store.remark(`Not done. ${error.message}`);
  const href = URL.createObjectURL(new Blob([buffers[0].slice()]));
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
