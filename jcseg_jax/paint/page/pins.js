// The open image's answers, as pins on it. A click corrects one, and the eraser removes it.
import { h } from "./dom.js";

/** @import { Desk } from "./desk.js" */

/**
 * @param {Desk} desk
 * @param {(question: Question, value: number, erases: boolean) => void} choose
 */
export function pins(desk, choose) {
  const { store, viewport } = desk;
  const element = h("div", { class: "pins" });
  let [shown, image, isFetching] = ["", -1, false];

  /**
   * @param {Question} question
   * @param {number} value
   */
  function pin(question, value) {
    const named = store.state.classes.find((entry) => entry.value === value);
    const title = `Answer: ${named?.name ?? "cannot tell"}. Click to correct it.`;
    const mark = h("button", { type: "button", title, "aria-label": title, tabindex: -1 });
    const style = { colour: named?.colour ?? "#525966", x: question.column, y: question.row };
    for (const [name, of] of Object.entries(style)) mark.style.setProperty(`--${name}`, `${of}`);
    mark.onpointerdown = (event) => event.button !== 1 && event.stopPropagation();
    mark.onclick = () => choose(question, value, store.choices.tool === "eraser");
    mark.oncontextmenu = () => choose(question, value, true);
    mark.hidden = store.lookOf(value).isHidden;
    return mark;
  }

  store.watch(async () => {
    const { sheet } = desk;
    const { choices, state } = store;
    element.hidden = choices.isHidden || image !== sheet?.image;
    const view = { scale: `${viewport.scale}px`, left: `${viewport.x}px`, top: `${viewport.y}px` };
    for (const [name, of] of Object.entries(view)) element.style.setProperty(`--${name}`, of);
    if (!sheet?.key || isFetching || store.offline || choices.step !== "paint") return;
    const looks = state.classes.map(({ value }) => store.lookOf(value).isHidden);
    const has = state.answered.includes(sheet.image);
    const wanted = JSON.stringify([sheet.image, has && [state.revision, looks]]);
    if (wanted === shown) return;
    isFetching = true;
    const reply = has ? await store.send("answers", { image: sheet.image }) : undefined;
    const found = /** @type {{answers: number[][]} | undefined} */ (reply?.result)?.answers ?? [];
    element.replaceChildren(
      ...found.map(([row, column, value]) =>
        pin({ image: sheet.image, key: sheet.key, row, column }, value),
      ),
    );
    [shown, image, isFetching] = [
      reply?.error?.kind === "offline" ? "" : wanted,
      sheet.image,
      false,
    ];
    if (has) store.changed();
  });
  return element;
}
