// A layer's planes of bytes, as coloured pixels of the stage.

/** @import { Viewport } from "./viewport.js" */

const OUTSIDE = 256;
const WHITE = 0xffffffff;
// What labels more of an image is no longer strokes, but a mask.
const FULL_SHARE = 0.9;

/**
 * As a pixel of an `ImageData`.
 * @param {number[]} channels red, green, blue and alpha
 */
const pixel = (channels) => new Uint32Array(Uint8Array.from(channels).buffer)[0];

/**
 * @param {PaintClass[]} classes
 * @param {(paintClass: PaintClass) => number} opacityOf
 */
export function classColours(classes, opacityOf) {
  const table = new Uint32Array(OUTSIDE + 1);
  for (const paintClass of classes) {
    const parts = [1, 3, 5].map((at) => Number.parseInt(paintClass.colour.slice(at, at + 2), 16));
    const alpha = Math.round(255 * opacityOf(paintClass));
    table[paintClass.value] = alpha && pixel([...parts, alpha]);
  }
  return table;
}

/** @type {WeakMap<Bytes, Float64Array>} */
const knownShares = new WeakMap();

/**
 * The share of a plane that each value has.
 * @param {Bytes} plane
 */
export function sharesOf(plane) {
  let shares = knownShares.get(plane);
  if (!shares) {
    const counts = new Float64Array(OUTSIDE);
    for (let at = 0; at < plane.length; at++) counts[plane[at]]++;
    shares = counts.map((count) => count / plane.length);
    knownShares.set(plane, shares);
  }
  return shares;
}

/**
 * @param {Sheet} sheet
 * @param {PaintClass[]} classes
 */
export function isCovered({ layers: [{ strokes }], no_data }, classes) {
  const painted = classes.reduce(
    (sum, { value }) => sum + (strokes ? sharesOf(strokes)[value] : 0),
    0,
  );
  return painted > FULL_SHARE * (1 - no_data);
}

/**
 * 0 outside of the window, or without a plane.
 * @param {Grid} window
 * @param {Bytes | undefined} plane
 * @param {Point} point
 */
export function valueAt({ top, left, columns, step }, plane, [x, y]) {
  const [row, column] = [Math.floor((y - top) / step), Math.floor((x - left) / step)];
  return (column >= 0 && column < columns && plane?.[row * columns + column]) || 0;
}

/** What is sure is dimmed, and what is doubted glows. */
export const DOUBT_COLOURS = Uint32Array.from({ length: OUTSIDE + 1 }, (_, level) => {
  const doubt = (level / 255) ** 0.8;
  const channels = [255 * Math.min(1, 2.2 * doubt), 225 * doubt ** 2, 30, 120 + 100 * doubt];
  return level === OUTSIDE ? 0 : pixel(channels);
});

/** Samples planes at each pixel of a canvas, so that outlines are as thin at any zoom. */
export class Sampler {
  #values = new Uint16Array(0);
  picture = new ImageData(1, 1);

  /**
   * @param {HTMLCanvasElement} canvas
   * @param {Viewport} viewport
   * @param {[Grid, Bytes | undefined][]} planes the finest last
   */
  sample(canvas, viewport, planes) {
    const { width, height } = canvas;
    if (this.picture.width !== width || this.picture.height !== height) {
      this.picture = new ImageData(width, height);
      this.#values = new Uint16Array(width * height);
    }
    const values = this.#values.fill(OUTSIDE);
    const scale = (viewport.scale * width) / viewport.stage.width;
    for (const [{ top, left, rows, columns, step }, plane] of planes) {
      if (!plane) continue;
      /** @type {(count: number, origin: number, first: number, cells: number, end: number) => Int32Array} */
      const cellsAlong = (count, origin, first, cells, end) =>
        Int32Array.from({ length: count }, (_, at) => {
          const place = (at + 0.5) / scale - origin / viewport.scale;
          const cell = Math.floor((place - first) / step);
          return cell < cells && place < end ? cell : -1;
        });
      const across = cellsAlong(width, viewport.x, left, columns, viewport.image.width);
      const down = cellsAlong(height, viewport.y, top, rows, viewport.image.height);
      for (let y = 0; y < height; y++) {
        if (down[y] >= 0) copyRow(values, y * width, plane, down[y] * columns, across);
      }
    }
    return this;
  }

  /** @param {Uint32Array} colours */
  fill(colours) {
    const [values, pixels] = [this.#values, new Uint32Array(this.picture.data.buffer)];
    for (let at = 0; at < values.length; at++) pixels[at] = colours[values[at]];
    return this;
  }

  /**
   * Clears the pixels at which another sampler has a value that has a colour.
   * @param {Sampler} cover
   * @param {Uint32Array} colours
   */
  cut(cover, colours) {
    const [values, pixels] = [cover.#values, new Uint32Array(this.picture.data.buffer)];
    for (let at = 0; at < values.length; at++) if (colours[values[at]]) pixels[at] = 0;
    return this;
  }

  /**
   * Lets the image show through each object that another sampler has.
   * @param {Sampler | undefined} objects
   */
  fade(objects) {
    if (!objects) return this;
    const [values, { data }] = [objects.#values, this.picture];
    for (let at = 0; at < values.length; at++) if (values[at]) data[4 * at + 3] >>= 1;
    return this;
  }

  /**
   * A white line around each of them, unless its class is hidden.
   * @param {Sampler} objects
   */
  seams(objects) {
    const [values, pixels] = [objects.#values, new Uint32Array(this.picture.data.buffer)];
    for (const gap of [1, this.picture.width]) {
      for (let at = gap; at < values.length; at++) {
        const [here, before] = [values[at], values[at - gap]];
        if (here !== before && here !== OUTSIDE && before !== OUTSIDE)
          pixels[here ? at : at - gap] &&= WHITE;
      }
    }
    return this;
  }

  /**
   * Each side of a boundary has its own class's colour.
   * @param {Uint32Array} colours
   * @param {number} reach
   */
  outline(colours, reach) {
    const [values, pixels] = [this.#values, new Uint32Array(this.picture.data.buffer)];
    const { width } = this.picture;
    for (const gap of [reach, reach * width]) {
      for (let at = gap; at < values.length; at++) {
        const [own, other] = [values[at], values[at - gap]];
        if (own === other || own === OUTSIDE || other === OUTSIDE) continue;
        if (gap === reach && at % width < reach) continue;
        pixels[at] = colours[own];
        pixels[at - gap] = colours[other];
      }
    }
    return this;
  }
}

/**
 * @param {Uint16Array} target
 * @param {number} start
 * @param {Bytes} plane
 * @param {number} row
 * @param {Int32Array} columns
 */
function copyRow(target, start, plane, row, columns) {
  for (let x = 0; x < columns.length; x++) {
    if (columns[x] >= 0) target[start + x] = plane[row + columns[x]];
  }
}
