// The strip of thumbnails. Only those in sight exist, so thousands cost no more than ten.
// Among other images, a stack has one thumbnail.
import { decode } from "./desk.js";
import { button, contextOf, counted, h, press, say } from "./dom.js";

/** @import { Desk } from "./desk.js" */

const PITCH = 104;
const SIZE = { width: 192, height: 144 };
const AT_ONCE = 2;

/** @typedef {{element: HTMLElement, canvas: HTMLCanvasElement, badge: HTMLElement, isAsked: boolean}} Tile */

export class Strip {
  /** @type {Map<number, Tile>} */
  #tiles = new Map();
  #track = h("div", { class: "track" });
  #window = h("div", { class: "window" }, this.#track);
  #asking = 0;
  #shown = -1;
  #all;
  /** The images of “Labelled only”. @type {number[]} */
  #kept = [];
  /** The slice that was last open, for each stack's tile. @type {Map<number, number>} */
  #visited = new Map();

  /** @param {Desk} desk */
  constructor(desk) {
    this.desk = desk;
    const { store } = desk;
    const count = h("span", { class: "count" });
    const next = button("Paint next", () => this.openSuggested(), {
      kind: "suggest",
      hint: "Go to the place that would teach the model most (S)",
    });
    const only = button("Labelled only", () => this.#filter(), { kind: "quiet small" });
    only.hidden = store.opening.titles.length < 10;
    this.only = only;
    this.#all = [...new Set(store.opening.titles.map((_, image) => this.#tileOf(image)))];
    this.element = h(
      "nav",
      { class: "strip", "aria-label": "Images" },
      h("div", { class: "summary" }, next, count, only),
      button("Previous image", () => this.go(-1), { icon: "previous" }),
      this.#window,
      button("Next image", () => this.go(1), { icon: "next" }),
    );
    this.#window.onscroll = () => this.#update();
    this.#window.onwheel = (event) => {
      event.preventDefault();
      this.#window.scrollLeft += event.deltaY + event.deltaX;
    };
    new ResizeObserver(() => this.#update()).observe(this.#window);
    store.watch(() => {
      const [some, all] = [store.labelled.length, store.opening.titles.length];
      say(count, `${some.toLocaleString("en")} of ${all.toLocaleString("en")} labelled`);
      next.disabled = store.state.suggestions.length === 0;
      only.disabled = some === 0 && only.ariaPressed !== "true";
      this.#update();
      if (this.#shown !== desk.image) this.#reveal();
      this.#shown = desk.image;
      if (desk.stack) this.#visited.set(desk.stack.front, desk.image);
    });
  }

  /** @param {number} step */
  go(step) {
    const listed = this.#listed();
    const image = listed[listed.indexOf(this.#tileOf(this.desk.image)) + step];
    if (image !== undefined) this.desk.open(this.#opening(image));
  }

  /** Each press goes on to the next suggestion. */
  openSuggested() {
    const { suggestions } = this.desk.store.state;
    const place = suggestions.findIndex((one) => one.image === this.desk.image) + 1;
    const next = suggestions[place % suggestions.length];
    if (next) this.desk.open(next.image, next);
  }

  #filter() {
    press(this.only, this.only.ariaPressed !== "true");
    this.#tiles.clear();
    this.#track.replaceChildren();
    this.#update();
    this.#reveal();
  }

  /**
   * The image's stack, if one tile stands for all of that.
   * @param {number} image
   */
  #folded(image) {
    const { stacks } = this.desk.store;
    const isAlone = stacks[image]?.count === stacks.length;
    return isAlone || this.only.ariaPressed === "true" ? undefined : stacks[image];
  }

  /** @param {number} image */
  #tileOf(image) {
    return this.#folded(image)?.front ?? image;
  }

  /** @param {number} tile */
  #opening(tile) {
    return (this.#folded(tile) && this.#visited.get(tile)) ?? tile;
  }

  #listed() {
    const { store, image } = this.desk;
    if (this.only.ariaPressed !== "true") return this.#all;
    if (!this.#window.matches(":hover") || !this.#kept.includes(image)) {
      const others = [image, ...store.state.suggestions.map((one) => one.image)];
      this.#kept = [...new Set([...store.labelled, ...others])].sort((a, b) => a - b);
    }
    return this.#kept;
  }

  #reveal() {
    const left = this.#listed().indexOf(this.#tileOf(this.desk.image)) * PITCH;
    const { scrollLeft, clientWidth } = this.#window;
    if (left >= scrollLeft && left + PITCH <= scrollLeft + clientWidth) return;
    this.#window.scrollLeft = left - (clientWidth - PITCH) / 2;
  }

  #update() {
    const { state } = this.desk.store;
    const listed = this.#listed();
    this.#track.style.width = `${listed.length * PITCH}px`;
    const first = Math.max(0, Math.floor(this.#window.scrollLeft / PITCH) - 1);
    const seen = listed.slice(first, first + Math.ceil(this.#window.clientWidth / PITCH) + 3);
    for (const [image, tile] of this.#tiles) {
      if (seen.includes(image)) continue;
      tile.element.remove();
      this.#tiles.delete(image);
    }
    /** @type {[string, number[]][]} */
    const kinds = [
      ["changed", state.changed],
      ["test", state.tests],
      ["accepted", state.accepted],
      ["labelled", state.labelled],
      ["answered", state.answered],
      ["next", state.suggestions.map((one) => one.image)],
    ];
    for (const [place, image] of seen.entries()) {
      const tile = this.#tiles.get(image) ?? this.#add(image);
      const stack = this.#folded(image);
      const isHere = (/** @type {number} */ other) =>
        stack ? this.desk.store.stacks[other] === stack : other === image;
      const kind = kinds.find(([, images]) => images.some(isHere))?.[0] ?? "";
      tile.element.style.left = `${(first + place) * PITCH}px`;
      tile.element.dataset.kind = kind;
      say(tile.badge, kind);
      press(tile.element, isHere(this.desk.image));
    }
    for (const [image, tile] of this.#tiles) {
      const mayAsk = this.#asking < AT_ONCE && !this.desk.store.offline;
      if (!tile.isAsked && mayAsk && (this.desk.sheet || this.desk.faults.image)) {
        this.#fetch(image, tile);
      }
    }
  }

  /** @param {number} image */
  #add(image) {
    const [name, stack] = [this.desk.store.opening.titles[image], this.#folded(image)];
    const slices = stack ? counted(stack.count, "slice") : "";
    const title = stack ? `${name.slice(0, name.lastIndexOf("/"))}, ${slices}` : name;
    const [canvas, badge] = [h("canvas", SIZE), h("span", { class: "badge" })];
    const attributes = { type: "button", class: "tile", title, "aria-label": title };
    const depth = h("span", { class: "badge depth" }, slices);
    const element = this.#track.appendChild(h("button", attributes, canvas, depth, badge));
    element.onclick = () => {
      const { suggestions } = this.desk.store.state;
      const place = suggestions.find((one) => one.image === this.#opening(image));
      this.#shown = this.#opening(image); // The strip must not scroll from under the pointer.
      this.desk.open(this.#shown, place);
    };
    const tile = { element, canvas, badge, isAsked: false };
    this.#tiles.set(image, tile);
    return tile;
  }

  /**
   * @param {number} image
   * @param {Tile} tile
   */
  async #fetch(image, tile) {
    tile.isAsked = true;
    this.#asking++;
    const { error, buffers } = await this.desk.store.send("thumbnail", { image });
    if (!error) {
      const picture = await decode(buffers[0]);
      const scale = Math.max(SIZE.width / picture.width, SIZE.height / picture.height);
      const [width, height] = [picture.width * scale, picture.height * scale];
      const [x, y] = [(SIZE.width - width) / 2, (SIZE.height - height) / 2];
      contextOf(tile.canvas).drawImage(picture, x, y, width, height);
      picture.close();
      tile.canvas.className = "hatched";
    }
    tile.isAsked = error?.kind !== "offline";
    tile.element.classList.toggle("broken", Boolean(error) && tile.isAsked);
    this.#asking--;
    this.#update();
  }
}
