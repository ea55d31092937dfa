// A layer's planes of bytes, as coloured pixels of the stage.

/** @import { Viewport } from "./viewport.js" */

const OUTSIDE = 256;

/**
 * As a pixel of an `ImageData`.
 * @param {number[]} channels red, green, blue and alpha
 */
const pixel = (channels) => new Uint32Array(Uint8Array.from(channels).buffer)[0];

/** @param {PaintClass[]} classes */
export function classColours(classes) {
  const table = new Uint32Array(OUTSIDE + 1);
  for (const { value, colour } of classes) {
    const parts = [1, 3, 5].map((at) => Number.parseInt(colour.slice(at, at + 2), 16));
    table[value] = pixel([...parts, 255]);
  }
  return table;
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
  #picture = new ImageData(1, 1);

  /**
   * @param {HTMLCanvasElement} canvas
   * @param {Viewport} viewport
   * @param {[Grid, Bytes | undefined][]} planes the finest last
   */
  sample(canvas, viewport, planes) {
    const { width, height } = canvas;
    if (this.#picture.width !== width || this.#picture.height !== height) {
      this.#picture = new ImageData(width, height);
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
  filled(colours) {
    const [values, pixels] = [this.#values, new Uint32Array(this.#picture.data.buffer)];
    for (let at = 0; at < values.length; at++) pixels[at] = colours[values[at]];
    return this.#picture;
  }

  /**
   * Each side of a boundary has its own class's colour.
   * @param {Uint32Array} colours
   * @param {number} reach
   */
  outlined(colours, reach) {
    const [values, pixels] = [this.#values, new Uint32Array(this.#picture.data.buffer).fill(0)];
    const { width } = this.#picture;
    for (const gap of [reach, reach * width]) {
      for (let at = gap; at < values.length; at++) {
        const [own, other] = [values[at], values[at - gap]];
        if (own === other || own === OUTSIDE || other === OUTSIDE) continue;
        if (gap === reach && at % width < reach) continue;
        pixels[at] = colours[own];
        pixels[at - gap] = colours[other];
      }
    }
    return this.#picture;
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
