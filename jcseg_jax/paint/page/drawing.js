// The form that draws a sample of points, which is how Verify begins, and the list of those drawn.
import { button, h, labelled, say } from "./dom.js";

/** @import { Store } from "./store.js" */

const GROUPS = {
  "": "None",
  folders: "Each subfolder",
  files: "Each file",
  zones: "Zones of a map, from polygons",
};

/**
 * @param {Store} store
 * @param {() => void} [focus] gives the keys back to the page
 */
export function samplePicker(store, focus) {
  const select = h("select", { "aria-label": "Sample" });
  select.onchange = () => {
    store.ask("choose_sample", { number: Number(select.value) });
    focus?.();
  };
  let listed = "";
  store.watch(() => {
    const { number, numbers = [] } = store.state.sample ?? {};
    select.hidden = numbers.length < 2;
    // A list that is open must not be rebuilt, but a choice that was refused must not stay.
    if (listed === `${numbers}` && select.value === `${number}`) return;
    listed = `${numbers}`;
    select.replaceChildren(...numbers.map((value) => h("option", { value }, `Sample ${value}`)));
    select.value = `${number}`;
  });
  return select;
}

/**
 * @param {Store} store
 * @param {() => void} cancel goes back to the earlier sample
 */
export function drawingForm(store, cancel) {
  const count = h("input", { type: "number", min: 20, max: 10_000, value: 300, required: "" });
  const options = Object.entries(GROUPS).map(([value, name]) => h("option", { value }, name));
  const groups = h("select", {}, ...options);
  const zones = h("input", { type: "text", placeholder: "such as zones.gpkg" });
  const field = h("input", { type: "text", value: "name" });
  const size = h("input", { type: "text", placeholder: "the file's, or such as 0.25 um" });
  const forZones = [labelled("File of polygons", zones), labelled("Column of their names", field)];
  const start = h("button", { type: "submit", class: "primary" }, "Draw the points");
  const [back, stop] = [button("Back", cancel), button("Cancel", () => store.ask("cancel_job"))];
  const [bar, status] = [h("progress"), h("p", { role: "status" })];
  const form = h(
    "form",
    { class: "measuring drawing" },
    h("h1", {}, "Areas and accuracy, with error bars"),
    h(
      "p",
      { class: "quiet" },
      "Counting the predicted pixels gives the model's opinion, which may be far off. Tell the " +
        "class of some random pixels, without seeing the prediction, and you get each class's " +
        "true area with a 95% interval. Teach the model first: a better one needs fewer points. " +
        "Many points come twice, to catch slips.",
    ),
    labelled("Points", count),
    labelled("Groups to compare", groups),
    ...forZones,
    labelled("Pixel size", size),
    h("div", { class: "buttons" }, start, back, stop),
    bar,
    status,
  );
  let refusal = "";
  form.oninput = () => {
    refusal = "";
    store.changed();
  };
  form.onsubmit = async (event) => {
    event.preventDefault();
    const { result, error } = await store.send("draw_sample", {
      count: count.valueAsNumber,
      groups: (groups.value === "zones" ? zones.value.trim() : groups.value) || null,
      field: field.value.trim(),
      pixel_size: size.value.trim() || null,
    });
    refusal = error?.message ?? "";
    store.receive(/** @type {State} */ (result ?? store.state));
  };
  let filledFrom = 0;
  store.watch(() => {
    const { job, has_model, sample } = store.state;
    if (sample && sample.number !== filledFrom) {
      filledFrom = sample.number;
      const grouping = sample.form.groups ?? "";
      const isFile = !["", "folders", "files"].includes(grouping);
      [groups.value, zones.value] = isFile ? ["zones", grouping] : [grouping, ""];
      count.valueAsNumber = sample.form.count;
      field.value = sample.form.field;
      size.value = sample.form.pixel_size ?? "";
    }
    const isDrawing = store.isWorking && job?.kind === "sample";
    const failure = refusal || (job?.kind === "sample" && job.outcome === "failed" && job.message);
    for (const row of forZones) row.hidden = groups.value !== "zones";
    zones.required = groups.value === "zones";
    start.disabled = store.isWorking || !has_model;
    back.hidden = !sample || isDrawing;
    bar.hidden = stop.hidden = !isDrawing;
    bar.value = job?.total ? (job.done ?? 0) / job.total : 0;
    status.className = failure ? "failed" : "quiet";
    if (failure) say(status, failure);
    else if (isDrawing) say(status, "The model is predicting every image once…");
    else if (store.isWorking) say(status, "Another job is running. Wait for it, or cancel it.");
    else if (!has_model) say(status, "There is no model yet. Paint two classes, or press Ask me.");
    else say(status, sample ? "You can go back to an earlier sample at any time." : "");
  });
  return form;
}
