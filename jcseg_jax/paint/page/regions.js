// Rough outlines, from a hierarchy of regions. They serve until SAM has seen the view, or without it.

const NOTICEABLE_GROWTH = 1.3;
const USUAL_SHARE = 0.01;

export class Hierarchy {
  /** @type {{key: string, runs: number[]} | undefined} */
  #last;

  /**
   * @param {Grid} window
   * @param {Uint16Array} superpixels
   * @param {number[]} parents A parent comes after its children, and a root is its own.
   */
  constructor(window, superpixels, parents) {
    this.window = window;
    this.superpixels = superpixels;
    this.parents = parents;
    this.sizes = this.#sums(() => true);
  }

  /**
   * The regions at the clicks, or the one that fits the box.
   * @param {Prompt} prompt
   * @returns {Outline | undefined}
   */
  outline({ inside, outside, box, size, usual }) {
    const [root, chains] = [this.parents.length - 1, inside.map((point) => this.#above(point))];
    const [ladder] = box ? [this.#upFrom(this.#fitting(box))] : chains;
    if (!ladder?.length) return undefined;
    const most = size ?? (box ? 0 : (usual ?? USUAL_SHARE * this.sizes[root]));
    /** @type {(chain: number[]) => number} */
    const within = (chain) => chain.findLast((node) => this.sizes[node] <= most) ?? chain[0];
    const added = [ladder, ...chains].filter((chain) => chain.length).map(within);
    const kept = new Set(chains.flat());
    const taken = outside.map((point) => {
      const chain = this.#above(point).filter((node) => !kept.has(node) && !added.includes(node));
      return within(chain);
    });
    /** @type {number[]} */
    const sizes = [];
    for (const area of ladder.map((node) => this.sizes[node])) {
      if (area > NOTICEABLE_GROWTH * (sizes.at(-1) ?? 0)) sizes.push(area);
    }
    return {
      window: this.window,
      runs: this.#runs(added, taken),
      size: this.sizes[added[0]],
      sizes,
    };
  }

  /**
   * For each region, the image's pixels in those of its cells that count.
   * @param {(x: number, y: number) => boolean} counts
   */
  #sums(counts) {
    const { top, left, rows, columns, step } = this.window;
    const sums = new Float64Array(this.parents.length);
    for (let row = 0; row < rows; row++) {
      for (let column = 0; column < columns; column++) {
        if (!counts(left + (column + 0.5) * step, top + (row + 0.5) * step)) continue;
        sums[this.superpixels[row * columns + column]] += step * step;
      }
    }
    for (const [node, up] of this.parents.entries()) if (up !== node) sums[up] += sums[node];
    return sums;
  }

  /**
   * The regions that hold a point, the smallest first.
   * @param {Point} point
   */
  #above([x, y]) {
    const { top, left, rows, columns, step } = this.window;
    const [row, column] = [Math.floor((y - top) / step), Math.floor((x - left) / step)];
    if (row < 0 || row >= rows || column < 0 || column >= columns) return [];
    return this.#upFrom(this.superpixels[row * columns + column]);
  }

  /** @param {number} node */
  #upFrom(node) {
    const chain = [node];
    for (let at = node; this.parents[at] !== at; at = this.parents[at])
      chain.push(this.parents[at]);
    return chain;
  }

  /**
   * The region with the best IoU.
   * @param {[Point, Point]} box
   */
  #fitting([[x0, y0], [x1, y1]]) {
    const shared = this.#sums((x, y) => (x - x0) * (x - x1) < 0 && (y - y0) * (y - y1) < 0);
    const area = Math.abs((x1 - x0) * (y1 - y0));
    const fits = shared.map((pixels, node) => pixels / (area + this.sizes[node] - pixels));
    return fits.indexOf(fits.reduce((best, fit) => Math.max(best, fit)));
  }

  /**
   * @param {number[]} added
   * @param {number[]} taken
   */
  #runs(added, taken) {
    const key = `${added} ${taken}`;
    if (this.#last?.key === key) return this.#last.runs;
    const { superpixels, parents } = this;
    const [isInside, runs] = [new Uint8Array(parents.length), [0]];
    for (let node = parents.length - 1; node >= 0; node--) {
      const isAdded = added.includes(node) || isInside[parents[node]];
      isInside[node] = Number(isAdded && !taken.includes(node));
    }
    for (let at = 0; at < superpixels.length; at++) {
      if (isInside[superpixels[at]] === runs.length % 2) runs.push(0);
      runs[runs.length - 1]++;
    }
    this.#last = { key, runs };
    return runs;
  }
}
