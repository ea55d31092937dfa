// A question's pixel, close up and in its surroundings. No mark covers the pixel itself.
import { clamp, contextOf } from "./dom.js";
import { circle, hatching, through } from "./shapes.js";

const MARGIN = 8;

/**
 * How many of the image's pixels the close view's shorter side shows.
 * @param {View} view
 * @param {number} zoom
 */
const spanOf = ({ width, height }, zoom) => clamp(Math.sqrt(width * height) / 8, 44, 96) / zoom;

/**
 * Clears the canvas, and draws the photos with a point of the image in its middle.
 * @param {HTMLCanvasElement} canvas
 * @param {View} view
 * @param {Point} middle
 * @param {number} scale the page's pixels for each of the image's
 */
function photograph(canvas, { photos, windows }, [x, y], scale) {
  const [context, ratio] = [contextOf(canvas), devicePixelRatio];
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((side) =>
    Math.round(side * ratio),
  );
  if (canvas.width === width && canvas.height === height) context.reset();
  else Object.assign(canvas, { width, height });
  const size = ratio * scale;
  context.setTransform(size, 0, 0, size, width / 2 - x * size, height / 2 - y * size);
  for (const [place, { left, top, columns, rows, step }] of windows.entries()) {
    context.imageSmoothingEnabled = step > 1 || scale < 3;
    context.fillStyle = hatching(context);
    if (!place) context.fillRect(left + 0.1, top + 0.1, columns * step - 0.2, rows * step - 0.2);
    context.drawImage(photos[place], left, top, columns * step, rows * step);
  }
  return context;
}

/**
 * In yellow on black, which shows also on a bright and busy photo.
 * @param {CanvasRenderingContext2D} context
 * @param {Path2D} path
 * @param {number} pixel the size of one of the page's
 */
function highlight(context, path, pixel) {
  Object.assign(context, { lineWidth: 5 * pixel, strokeStyle: "black", lineCap: "round" });
  context.stroke(path);
  Object.assign(context, { lineWidth: 2 * pixel, strokeStyle: "#ffe01a" });
  context.stroke(path);
}

/**
 * Four strokes that point at a place.
 * @param {Point} point
 * @param {number} from
 * @param {number} to
 */
function crosshairs([x, y], from, to) {
  const path = new Path2D();
  for (const turn of [0, 1, 2, 3]) {
    const [across, down] = [Math.cos((turn * Math.PI) / 2), Math.sin((turn * Math.PI) / 2)];
    through(
      [from, to].map((reach) => [x + reach * across, y + reach * down]),
      path,
    );
  }
  return path;
}

/**
 * @param {HTMLCanvasElement} canvas
 * @param {Question} question
 * @param {View} view
 * @param {number} zoom
 */
export function drawClose(canvas, { row, column }, view, zoom) {
  const side = Math.min(canvas.clientWidth, canvas.clientHeight);
  const [scale, middle] = [
    side / spanOf(view, zoom),
    /** @type {Point} */ ([column + 0.5, row + 0.5]),
  ];
  const [context, pixel] = [photograph(canvas, view, middle, scale), 1 / scale];
  const reach = 0.5 + 2.5 * pixel;
  const mark = crosshairs(middle, reach + 0.03 * side * pixel, reach + 0.1 * side * pixel);
  mark.rect(middle[0] - reach, middle[1] - reach, 2 * reach, 2 * reach);
  highlight(context, mark, (side > 200 ? 1 : 0.5) * pixel);
}

/**
 * @param {HTMLCanvasElement} canvas
 * @param {Question} question
 * @param {View} view
 */
export function drawWide(canvas, { row, column }, view) {
  const { left, top, columns, rows, step } = view.windows[0];
  const [across, down] = [canvas.clientWidth - 2 * MARGIN, canvas.clientHeight - 2 * MARGIN];
  const scale = Math.min(across / columns, down / rows) / step;
  const middle = /** @type {Point} */ ([left + (columns * step) / 2, top + (rows * step) / 2]);
  const [context, pixel] = [photograph(canvas, view, middle, scale), 1 / scale];
  const place = /** @type {Point} */ ([column + 0.5, row + 0.5]);
  const mark = crosshairs(place, 0.5 + 6 * pixel, 0.5 + 32 * pixel);
  mark.addPath(circle(place, 0.5 + 20 * pixel));
  highlight(context, mark, pixel);
}
