// The form that starts counting and measuring the objects of all images.
import { button, h, labelled, say } from "./dom.js";

/** @import { Store } from "./store.js" */

/**
 * @param {Store} store
 * @param {() => void} verify
 */
export function measuring(store, verify) {
  const split = h("input", { type: "checkbox" });
  const area = h("input", { type: "number", min: 0, step: 1, placeholder: "pixels" });
  const size = h("input", { type: "text", placeholder: "such as 0.25 um" });
  const refusal = h("p", { class: "failed", role: "status" });
  const start = h("button", { type: "submit", class: "primary", autofocus: "" }, "Measure all");
  /** @type {HTMLFormElement} */
  const form = h(
    "form",
    { class: "measuring" },
    h(
      "p",
      {},
      "This applies the model to all images, and makes a table of them and their objects.",
    ),
    h(
      "p",
      { class: "caution" },
      "Its areas are counted pixels, which are not corrected for the model's errors. ",
      button("Verify gives areas with error bars.", () => [
        form.closest("dialog")?.close(),
        verify(),
      ]),
    ),
    labelled("Split touching objects", split),
    labelled("Smallest object", area),
    labelled("Pixel size", size),
    refusal,
    start,
  );
  let isChosen = false;
  form.oninput = ({ target }) => {
    isChosen ||= target === split;
    say(refusal, "");
  };
  form.onsubmit = async (event) => {
    event.preventDefault();
    const isStarted = await store.ask("start_job", {
      kind: "measure",
      split: isChosen ? split.checked : null,
      min_area: area.value ? area.valueAsNumber : null,
      pixel_size: size.value.trim() || null,
    });
    say(refusal, isStarted ? "" : (store.passing?.text ?? ""));
    if (isStarted) form.closest("dialog")?.close();
    store.passing = undefined;
    store.changed();
  };
  store.watch(() => {
    if (!isChosen) split.checked = store.state.splits;
  });
  return form;
}
