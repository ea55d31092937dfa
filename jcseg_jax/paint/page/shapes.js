// Drawings on a canvas whose coordinates are the image's.

/** @type {(start: Point, end: Point) => number} */
export const distance = (start, end) => Math.hypot(start[0] - end[0], start[1] - end[1]);
/** @type {(point: Point) => Point} */
export const rounded = ([x, y]) => [Math.round(x * 20) / 20, Math.round(y * 20) / 20];

/**
 * @param {Point[]} points
 * @param {Path2D} path
 */
export function through(points, path = new Path2D()) {
  path.moveTo(...points[0]);
  for (const point of points) path.lineTo(...point);
  return path;
}

/**
 * For each row of cells, the columns at which the region begins and ends in turn.
 * @param {Region} region
 */
function crossingsOf({ window: { rows, columns }, runs }) {
  /** @type {number[][]} */
  const crossings = Array.from({ length: rows }, () => []);
  let at = 0;
  for (const [place, length] of runs.entries()) {
    const end = at + length;
    while (place % 2 && at < end) {
      const [row, column] = [Math.floor(at / columns), at % columns];
      const cells = Math.min(end - at, columns - column);
      crossings[row].push(column, column + cells);
      at += cells;
    }
    at = end;
  }
  return crossings;
}

/** @type {WeakMap<number[], {area: Path2D, edge: Path2D}>} */
const knownPaths = new WeakMap();

/** @param {Region} region */
export function regionPaths(region) {
  const known = knownPaths.get(region.runs);
  if (known) return known;
  const [area, edge, { top, left, step }] = [new Path2D(), new Path2D(), region.window];
  /** @type {number[]} */
  let above = [];
  for (const [row, columns] of [...crossingsOf(region), []].entries()) {
    const [y, sides] = [top + row * step, columns.map((column) => left + column * step)];
    // An edge runs wherever just one of the two rows is inside.
    const ends = [...above, ...sides].sort((first, second) => first - second);
    for (let at = 0; at < ends.length; at += 2)
      through(
        [
          [ends[at], y],
          [ends[at + 1], y],
        ],
        edge,
      );
    for (let at = 0; at < sides.length; at += 2)
      area.rect(sides[at], y, sides[at + 1] - sides[at], step);
    for (const x of sides)
      through(
        [
          [x, y],
          [x, y + step],
        ],
        edge,
      );
    above = sides;
  }
  knownPaths.set(region.runs, { area, edge });
  return { area, edge };
}

/**
 * @param {Region} region
 * @param {Point} point
 */
export function covers(region, [x, y]) {
  const { top, left, step } = region.window;
  const columns = crossingsOf(region)[Math.floor((y - top) / step)] ?? [];
  return columns.filter((column) => left + column * step <= x).length % 2 === 1;
}

/**
 * @param {CanvasRenderingContext2D} context
 * @param {Drawing} drawing
 * @param {string | undefined} colour none erases
 */
export function draw(context, drawing, colour) {
  context.globalCompositeOperation = colour ? "source-over" : "destination-out";
  context.fillStyle = context.strokeStyle = colour ?? "black";
  if (drawing.kind === "brush") {
    const path = through(drawing.points);
    const [x, y] = drawing.points[drawing.points.length - 1];
    path.lineTo(x + 0.001, y); // A line of no length would not be drawn.
    Object.assign(context, { lineWidth: drawing.width, lineCap: "round", lineJoin: "round" });
    context.stroke(path);
  } else {
    const path = drawing.kind === "polygon" ? through(drawing.points) : regionPaths(drawing).area;
    context.fill(path, "evenodd");
  }
  context.globalCompositeOperation = "source-over";
}

/**
 * In white on black, which shows on any photo.
 * @param {CanvasRenderingContext2D} context
 * @param {Path2D} path
 * @param {number} pixel the size of one of the stage's
 */
export function trace(context, path, pixel) {
  Object.assign(context, { lineWidth: 3 * pixel, strokeStyle: "#000a", lineJoin: "round" });
  context.stroke(path);
  Object.assign(context, { lineWidth: 1.3 * pixel, strokeStyle: "white" });
  context.stroke(path);
}

/**
 * Stripes for what has no data, as wide at any zoom.
 * @param {CanvasRenderingContext2D} context
 */
export function hatching(context) {
  const tile = new OffscreenCanvas(1, 10);
  const pen = /** @type {OffscreenCanvasRenderingContext2D} */ (tile.getContext("2d"));
  pen.fillStyle = "#22252b";
  pen.fillRect(0, 0, 1, 10);
  pen.fillStyle = "#474d59";
  pen.fillRect(0, 0, 1, 2);
  const pattern = /** @type {CanvasPattern} */ (context.createPattern(tile, "repeat"));
  pattern.setTransform(context.getTransform().inverse().rotate(-45).scale(devicePixelRatio));
  return pattern;
}

/**
 * @param {Point} centre
 * @param {number} radius
 */
export function circle([x, y], radius) {
  const path = new Path2D();
  path.arc(x, y, radius, 0, 2 * Math.PI);
  return path;
}
