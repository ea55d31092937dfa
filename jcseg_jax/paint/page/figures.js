// What a sample's answers say: areas and accuracy with their intervals, and what to do next.
import { button, counted, h, labelled, say, wholePercent } from "./dom.js";
import { samplePicker } from "./drawing.js";
import { download, STANDINGS } from "./model.js";

/** @import { Store } from "./store.js" */

const FILES = {
  "estimate.csv": "Table",
  "differences.csv": "Differences",
  "estimate.png": "Chart",
  "methods.txt": "Methods",
  "answers.csv": "Answers",
};
const MOST_SUGGESTED = 500;
const LARGE_UNITS = /** @type {const} */ ({
  "m²": [
    [1e8, 1e6, "km²"],
    [1e5, 1e4, "ha"],
  ],
  "nm²": [[1e7, 1e6, "µm²"]],
  "µm²": [[1e7, 1e6, "mm²"]],
  "mm³": [[1e4, 1e3, "mL"]],
});

/** @typedef {(value: number) => string} Format */

/** @type {(high: number) => Format} */
const percent = (high) => (value) => `${(100 * value).toFixed(high > 0.02 ? 1 : 2)}%`;
/** @type {Format} */
const signed = (value) => `${value < 0 ? "−" : "+"}${Math.abs(100 * value).toFixed(1)}`;

/**
 * A value above its interval.
 * @param {Interval} interval
 * @param {Format} format
 */
function cell([value, low, high], format) {
  if (value === null) return h("td", { title: "No point speaks of this." }, "–");
  return h("td", {}, format(value), h("small", {}, `${format(low)} to ${format(high)}`));
}

/**
 * An error bar, with a second mark to compare it with.
 * @param {Interval} interval
 * @param {number} mark
 * @param {(value: number) => number} placeOf from 0 to 1
 */
function errorBar([value, low, high], mark, placeOf) {
  const bar = h("div", { class: "error-bar" }, h("i"), h("b"), h("u"));
  for (const [name, at] of Object.entries({ value: value ?? 0, low, high, mark })) {
    bar.style.setProperty(`--${name}`, `${100 * placeOf(at)}%`);
  }
  return h("td", { class: "plot", "aria-hidden": "true" }, bar);
}

/**
 * @param {string[]} titles
 * @param {NamedClass[]} classes
 * @param {(place: number) => HTMLElement[]} cellsOf
 */
function table(titles, classes, cellsOf) {
  const rows = classes.map(({ name, colour }, place) => {
    const title = h("th", { scope: "row" }, h("i", { class: "swatch" }), name);
    const row = h("tr", {}, title, ...cellsOf(place));
    row.style.setProperty("--colour", colour);
    return row;
  });
  const head = h("tr", {}, ...titles.map((title) => h("th", { scope: "col" }, title)));
  return h("table", {}, h("thead", {}, head), h("tbody", {}, ...rows));
}

/**
 * @param {Figures} figures
 * @param {Part} part
 */
function sharesTable({ classes, quantity, unit, parts }, part) {
  const total = parts[0].area.reduce((sum, [area]) => sum + (area ?? 0), 0);
  const large = Object.entries(LARGE_UNITS).find(([name]) => name === unit)?.[1];
  const [, factor, name] = large?.find(([from]) => total >= from) ?? [0, 1, unit];
  /** @type {Format} */
  const area = (value) => (value / factor).toLocaleString("en", { maximumSignificantDigits: 3 });
  const longest = Math.max(...part.counted, ...part.share.map(([, , high]) => high));
  const titles = ["Class", "● verified   × counted", "Share", `${quantity}, ${name}`, "Counted"];
  return table([...titles, "Precision", "Recall"], classes, (at) => [
    errorBar(part.share[at], part.counted[at], (share) => share / longest),
    cell(part.share[at], percent(part.share[at][2])),
    cell(part.area[at], area),
    h("td", { class: "quiet" }, percent(part.share[at][2])(part.counted[at])),
    cell(part.precision[at], wholePercent),
    cell(part.recall[at], wholePercent),
  ]);
}

/**
 * @param {Figures} figures
 * @param {Part[]} pair
 */
function differenceTable({ classes, difference }, pair) {
  const reach = Math.max(...difference.flatMap(([, low, high]) => [-low, high]));
  const titles = ["Class", "● difference   | none", ...pair.map(({ name }) => name)];
  const element = table([...titles, "Difference, % points"], classes, (at) => [
    errorBar(difference[at], 0, (value) => 0.5 + value / reach / 2),
    ...pair.map(({ share }) => cell(share[at], percent(share[at][2]))),
    cell(difference[at], signed),
  ]);
  element.className = "difference";
  return element;
}

/**
 * Keeps the choice if it is still there.
 * @param {HTMLSelectElement} select
 * @param {string[]} names
 * @param {number} usual
 */
function offer(select, names, usual) {
  if (names.join("\n") === [...select.options].map(({ label }) => label).join("\n")) return;
  select.replaceChildren(...names.map((label) => h("option", { label }, label)));
  select.selectedIndex = usual;
}

/** @type {(title: string, ...content: (Node | string)[]) => HTMLElement} */
const card = (title, ...content) => h("div", { class: "card" }, h("h2", {}, title), ...content);

/**
 * @param {Figures} figures
 * @param {Part} part
 * @param {Sample} sample
 */
function remarksOn({ unconfirmed, lost, newcomers }, { cannot_tell: [untold, low, high] }, sample) {
  const format = percent(high);
  return [
    untold
      ? `You could not tell ${format(untold)} of the area (${format(low)} to ${format(high)}). The shares are those of the rest.`
      : "",
    lost
      ? `Taken as “cannot tell”, since the image is gone or changed: ${counted(lost, "point")}.`
      : "",
    newcomers.length
      ? `These answers could not name ${newcomers.join(", ")}. That area is within the classes above, until a new sample measures it.`
      : "",
    sample.is_of_others
      ? "The folder's images have changed. These figures are of those that it had."
      : "",
    unconfirmed
      ? "Some points await their second look. Until then, a slip can inflate a rare class."
      : "",
    "The intervals cover the measuring of these images, and not the variation between specimens.",
  ];
}

export class FiguresPage {
  #headline = h("div", { class: "headline" });
  #shares = h("div", { class: "scrolling" });
  #remarks = h("ul", { class: "remarks" });
  #differences = h("div", { class: "scrolling" });
  #methods = h("p", { class: "quiet" });
  #needed = h("p", { class: "quiet" });
  #group = h("select", { "aria-label": "Group" });
  #pair = ["First group", "Second group"].map((name) => h("select", { "aria-label": name }));
  #narrowed = h("select", { "aria-label": "Class" });
  #within = h("input", { type: "number", min: 1, max: 100, value: 10 });
  #count = h("input", {
    type: "number",
    min: 1,
    max: 10_000,
    required: "",
    "aria-label": "Further points",
  });
  #comparison = card(
    "Compare two groups",
    h("div", { class: "line" }, this.#pair[0], "minus", this.#pair[1]),
    this.#differences,
  );
  #asked = "";
  #isFetching = false;
  /** @type {Figures | undefined} */
  #figures;

  /**
   * @param {Store} store
   * @param {{resume: () => void, redraw: () => void}} actions
   */
  constructor(store, { resume, redraw }) {
    this.store = store;
    const goOn = button("Go on answering", resume, { kind: "primary" });
    const more = h("button", { type: "submit" }, "Draw more points");
    const narrowing = h(
      "form",
      { class: "line" },
      labelled("Within, % of the share", this.#within),
      this.#narrowed,
      this.#needed,
      h("div", { class: "buttons" }, this.#count, more),
    );
    narrowing.onsubmit = async (event) => {
      event.preventDefault();
      more.disabled = true;
      if (await store.ask("more_points", { count: this.#count.valueAsNumber })) resume();
      more.disabled = false;
    };
    const isCalibrated = () => store.state.sample?.standing === "calibrated";
    const calibrate = button("", () => store.ask("calibrate", { undo: isCalibrated() }), {
      single: true,
    });
    const calibration = h("p", { class: "quiet" });
    const files = Object.entries(FILES).map(([name, label]) =>
      button(label, () => download(store, "result", name), { hint: `Download ${name}` }),
    );
    const methods = h(
      "details",
      {},
      h("summary", {}, "The paragraph for your methods"),
      this.#methods,
    );
    this.element = h(
      "div",
      { class: "figures" },
      h(
        "header",
        {},
        this.#headline,
        samplePicker(store),
        this.#group,
        h("div", { class: "buttons" }, goOn, button("New sample…", redraw)),
      ),
      card("Areas, with 95% intervals", this.#shares, this.#remarks),
      this.#comparison,
      h(
        "div",
        { class: "cards" },
        card("Narrow an interval", narrowing),
        card("Calibrate the map", calibration, h("div", { class: "buttons" }, calibrate)),
        card("Download", h("div", { class: "buttons" }, ...files), methods),
      ),
    );
    this.element.oninput = ({ target }) => {
      if (target === this.#group || target === this.#narrowed) this.#show();
      store.changed();
    };
    store.watch(() => {
      const standing = store.state.sample?.standing;
      goOn.hidden = !store.state.sample?.left;
      files[1].hidden = this.#comparison.hidden;
      calibrate.disabled = !standing || standing === "earlier";
      calibrate.title = calibrate.ariaLabel = isCalibrated() ? "Undo the calibration" : "Calibrate";
      say(calibrate, calibrate.title);
      let words =
        "These points tell which classes the model predicts too readily. This sets each class's “Less, more” to mend that. It does little for a class that the model hardly finds, which needs teaching. Only a new sample can measure the gain.";
      if (isCalibrated())
        words =
          "The prediction is calibrated, and so is any model that you save or apply. The figures above are from before: publish those.";
      if (standing === "earlier")
        words =
          "The model has changed since the points were drawn. The areas still hold, but calibrating takes a new sample.";
      say(calibration, words);
    });
  }

  /** @param {boolean} isInSight */
  async update(isInSight) {
    const { store } = this;
    if (!isInSight) {
      this.#asked = ""; // When it comes back, it must not show the figures from before.
      this.element.classList.remove("known");
      return say(this.#headline, "Working out the figures…");
    }
    const within = Math.max(this.#within.valueAsNumber || 10, 0.1) / 100;
    const values = {
      within,
      pair: this.#pair.map(({ selectedIndex }, at) => (selectedIndex < 0 ? at : selectedIndex)),
    };
    const wanted = JSON.stringify([store.state.sample, store.state.revision, values]);
    if (wanted === this.#asked || this.#isFetching || store.offline) return;
    this.#isFetching = true;
    const { result, error } = await store.send("figures", values);
    this.#isFetching = false;
    this.#asked = error?.kind === "offline" ? "" : wanted;
    this.#figures = /** @type {Figures | undefined} */ (result);
    this.element.classList.toggle("known", !error);
    if (error) this.#headline.replaceChildren(h("p", {}, error.message));
    this.#show();
    store.changed();
  }

  #show() {
    const [figures, { sample }] = [this.#figures, this.store.state];
    if (!figures || !sample) return;
    const [whole, ...groups] = figures.parts;
    const names = groups.map(({ name }) => name);
    offer(this.#group, ["All images", ...names], 0);
    for (const [place, select] of this.#pair.entries()) offer(select, names, place);
    this.#group.hidden = this.#comparison.hidden = groups.length < 2;
    const part = figures.parts[this.#group.selectedIndex] ?? whole;
    const [accuracy, low, high] = part.accuracy;
    const about = `95% interval: ${wholePercent(low)} to ${wholePercent(high)}, from ${counted(part.points, "point")}.`;
    this.#headline.replaceChildren(
      h("strong", {}, accuracy === null ? "–" : wholePercent(accuracy)),
      h(
        "p",
        {},
        `of the area is predicted right${STANDINGS[sample.standing ?? "same"]}.`,
        h("small", {}, about),
      ),
    );
    this.#shares.replaceChildren(sharesTable(figures, part));
    const remarks = remarksOn(figures, part, sample).filter(Boolean);
    this.#remarks.replaceChildren(...remarks.map((text) => h("li", {}, text)));
    if (groups.length > 1) {
      const pair = this.#pair.map(({ selectedIndex }) => groups[selectedIndex] ?? groups[0]);
      this.#differences.replaceChildren(differenceTable(figures, pair));
    }
    say(this.#methods, figures.methods);
    this.#suggest(figures);
  }

  /** @param {Figures} figures */
  #suggest({ classes, more }) {
    const wanting = more.map((count) => count || Number.POSITIVE_INFINITY);
    offer(
      this.#narrowed,
      classes.map(({ name }) => name),
      wanting.lastIndexOf(Math.min(...wanting)),
    );
    const count = more[this.#narrowed.selectedIndex];
    if (count === null) say(this.#needed, "No point has shown this class, so that is unknown.");
    else
      say(
        this.#needed,
        count ? `That takes about ${counted(count, "more point")}.` : "It is that narrow already.",
      );
    this.#count.valueAsNumber = Math.min(count || 100, MOST_SUGGESTED);
  }
}
