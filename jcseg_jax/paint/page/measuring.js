// The form that starts counting and measuring the objects of all images.
import { button, h, labelled, say } from "./dom.js";

/** @import { Store } from "./store.js" */

const WITH_MODEL =
  "This applies the model to all images, and makes a table of them and their objects.";
const AS_DRAWN = "This makes a table of the objects that you have outlined, as you drew them.";

/**
 * @param {Store} store
 * @param {() => void} verify
 */
export function measuring(store, verify) {
  const outlined = h("input", { type: "checkbox" });
  const split = h("input", { type: "checkbox" });
  const area = h("input", { type: "number", min: 0, step: 1, placeholder: "pixels" });
  const size = h("input", { type: "text", placeholder: "such as 0.25 um" });
  const stack = h(
    "select",
    {},
    h("option", { value: "" }, "as the file says"),
    h("option", { value: "volume" }, "in 3D, unless over time"),
    h("option", { value: "slices" }, "slice by slice"),
  );
  const forStacks = labelled("Objects of stacks", stack);
  const refusal = h("p", { class: "failed", role: "status" });
  const start = h("button", { type: "submit", class: "primary", autofocus: "" }, "Measure all");
  const [summary, choice] = [h("p"), labelled("Only my outlined objects", outlined)];
  const caution = h(
    "p",
    { class: "caution" },
    "Its areas are counted pixels, which are not corrected for the model's errors. ",
    button("Verify gives areas with error bars.", () => [
      form.closest("dialog")?.close(),
      verify(),
    ]),
  );
  const forModel = [labelled("Split touching objects", split), labelled("Smallest object", area)];
  /** @type {HTMLFormElement} */
  const form = h(
    "form",
    { class: "measuring" },
    summary,
    caution,
    choice,
    ...forModel,
    forStacks,
    labelled("Pixel size", size),
    refusal,
    start,
  );
  let [isChosen, wantsOutlined] = [false, false];
  form.oninput = ({ target }) => {
    isChosen ||= target === split;
    if (target === outlined) wantsOutlined = outlined.checked;
    say(refusal, "");
    store.changed();
  };
  form.onsubmit = async (event) => {
    event.preventDefault();
    const isStarted = await store.ask("start_job", {
      kind: "measure",
      outlined: outlined.checked,
      split: isChosen ? split.checked : null,
      min_area: area.value ? area.valueAsNumber : null,
      pixel_size: size.value.trim() || null,
      stack: stack.value || null,
    });
    say(refusal, isStarted ? "" : (store.passing?.text ?? ""));
    if (isStarted) form.closest("dialog")?.close();
    store.passing = undefined;
    store.changed();
  };
  store.watch(() => {
    const { splits, has_model, has_outlines, sample } = store.state;
    if (!isChosen) split.checked = splits;
    choice.hidden = !has_outlines;
    forStacks.hidden = !store.stacks.some(Boolean);
    if (!forStacks.hidden) size.placeholder = "such as 0.2x0.2x2 um";
    outlined.disabled = !has_model;
    outlined.checked = has_outlines && (wantsOutlined || !has_model);
    for (const part of [caution, ...forModel]) part.hidden = outlined.checked;
    say(summary, outlined.checked ? AS_DRAWN : WITH_MODEL);
    size.defaultValue = sample?.form.pixel_size ?? "";
  });
  return form;
}
