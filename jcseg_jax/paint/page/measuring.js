// Counts and measures the objects of all images, and hands the tables over.
import { button, h } from "./dom.js";

/** @import { Store } from "./store.js" */

const TABLES = ["images.csv", "objects.csv"];

/** @param {Store} store */
export function measuring(store) {
  const split = h("input", { type: "checkbox" });
  const area = h("input", { type: "number", min: 0, step: 1, placeholder: "pixels" });
  const size = h("input", { type: "text", placeholder: "0.25um" });
  const start = button("Measure all", () =>
    store.ask("start_job", {
      kind: "measure",
      split: split.checked,
      min_area: area.value ? Math.round(area.valueAsNumber) : null,
      pixel_size: size.value.trim() || null,
    }),
  );
  const saves = TABLES.map((name) =>
    button(name, () => download(store, name), { hint: `Download ${name}` }),
  );
  const view = h(
    "details",
    { class: "measuring" },
    h("summary", {}, "Count and measure"),
    h("label", {}, "Split touching objects", split),
    h("label", {}, "Smallest object", area),
    h("label", {}, "Pixel size", size),
    h("div", { class: "buttons" }, start, ...saves),
  );
  store.watch(() => {
    const { job, has_model } = store.state;
    view.hidden = !store.opening.can_apply;
    start.disabled = !has_model || Boolean(job && !job.outcome);
    for (const one of saves) one.hidden = job?.kind !== "measure" || job.outcome !== "done";
  });
  return view;
}

/**
 * @param {Store} store
 * @param {string} name
 */
async function download(store, name) {
  const { error, buffers } = await store.send("table", { name });
  if (error) return store.tell({ text: `Not done. ${error.message}` });
  const href = URL.createObjectURL(new Blob([buffers[0].slice()], { type: "text/csv" }));
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
