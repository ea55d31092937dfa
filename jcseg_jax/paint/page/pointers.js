// Mouse, pen and touch on the stage: one paints, and two fingers zoom and pan.
import { DOUBLE_CLICK_MILLISECONDS } from "./dom.js";
import { step } from "./slices.js";

/** @import { Tools } from "./tools.js" */

const [MIDDLE_BUTTON, RIGHT_BUTTON, PEN_ERASER] = [1, 2, 5];
const WHEEL_NOTCH = 40;
const SLIP_PIXELS = 8;

/**
 * @param {HTMLElement} stage
 * @param {Tools} tools
 * @param {{redraw: () => void, isPanning: () => boolean, takesWheel: () => boolean, focus: () => boolean}} page
 *   `focus` says whether that has ended a renaming.
 */
export function followPointers(stage, tools, { redraw, isPanning, takesWheel, focus }) {
  const { desk } = tools;
  /** @type {Map<number, Point>} */
  const moving = new Map();
  /** @type {{id: number, place: Point, isFinger: boolean} | undefined} */
  let painting;
  let hasPen = false;
  let turned = 0;
  /** @type {PointerEvent | undefined} */
  let elsewhere;
  stage.closest("div[tabindex]")?.addEventListener("pointerdown", (event) => {
    const isOnStage = event.composedPath().includes(stage);
    elsewhere = isOnStage ? undefined : /** @type {PointerEvent} */ (event);
  });
  /** A double click's first click has closed what lay over the image. */
  const isSecondClick = (/** @type {PointerEvent} */ { x, y, timeStamp }) =>
    elsewhere !== undefined &&
    timeStamp - elsewhere.timeStamp < DOUBLE_CLICK_MILLISECONDS &&
    Math.hypot(x - elsewhere.x, y - elsewhere.y) < SLIP_PIXELS;

  /** @type {(event: MouseEvent) => Point} */
  const placeOf = (event) => {
    const { left, top } = stage.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top];
  };

  function grip() {
    const [one, other = one] = [...moving.values()];
    /** @type {Point} */
    const middle = [(one[0] + other[0]) / 2, (one[1] + other[1]) / 2];
    return { middle, span: Math.hypot(one[0] - other[0], one[1] - other[1]) };
  }

  stage.onpointerdown = (event) => {
    const isFinger = event.pointerType === "touch";
    hasPen ||= event.pointerType === "pen";
    if (painting && !painting.isFinger) return; // A palm beside the pen.
    const needsDrag = focus() || isSecondClick(event);
    stage.setPointerCapture(event.pointerId);
    if (painting) {
      if (isFinger) moving.set(painting.id, painting.place);
      painting = undefined;
      tools.abandon();
    }
    if (!isFinger) moving.clear();
    const pans = event.button === MIDDLE_BUTTON || (isFinger && (hasPen || moving.size > 0));
    if (pans || isPanning()) {
      moving.set(event.pointerId, placeOf(event));
    } else {
      painting = { id: event.pointerId, place: placeOf(event), isFinger };
      const erases = event.button === RIGHT_BUTTON || event.button === PEN_ERASER;
      tools.objects.holdsShift = event.shiftKey;
      tools.press(placeOf(event), erases, needsDrag);
    }
    redraw();
  };

  stage.onpointermove = (event) => {
    if (moving.has(event.pointerId)) {
      const before = grip();
      moving.set(event.pointerId, placeOf(event));
      const { middle, span } = grip();
      desk.viewport.pan(middle[0] - before.middle[0], middle[1] - before.middle[1]);
      if (before.span && span) desk.viewport.zoom(span / before.span, middle);
      if (event.pointerType !== "touch") tools.place = placeOf(event);
      desk.moved();
    } else if (painting ? painting.id === event.pointerId : event.pointerType !== "touch") {
      if (painting) painting.place = placeOf(event);
      for (const one of [...(event.getCoalescedEvents?.() ?? []), event]) tools.move(placeOf(one));
      tools.objects.holdsShift = event.shiftKey;
      tools.objects.follow();
      redraw();
    }
  };

  stage.onpointerup = stage.onpointercancel = (event) => {
    moving.delete(event.pointerId);
    if (painting?.id !== event.pointerId) return;
    painting = undefined;
    if (event.type === "pointerup") tools.release();
    else tools.abandon();
    redraw();
  };

  stage.onpointerleave = () => {
    if (!painting) tools.place = undefined;
    tools.objects.follow();
    redraw();
  };
  stage.oncontextmenu = (event) => {
    event.preventDefault();
    event.stopPropagation();
  };

  /** @param {WheelEvent} event */
  function turn(event) {
    if (!takesWheel()) return;
    event.preventDefault();
    const isStepping = event.shiftKey && desk.stack;
    // With Shift, some systems turn the wheel sideways.
    const pixels =
      (event.deltaY || (isStepping ? event.deltaX : 0)) * (event.deltaMode ? WHEEL_NOTCH : 1);
    if (isStepping || (desk.store.choices.tool === "object" && !event.ctrlKey && !event.metaKey)) {
      turned += pixels;
      if (Math.abs(turned) < WHEEL_NOTCH) return;
      if (isStepping) step(tools, -Math.sign(turned));
      else tools.objects.step(turned < 0);
      turned = 0;
    } else {
      // A touchpad's pinch comes with Ctrl, in much smaller steps than a wheel's.
      const isPinch = event.ctrlKey && Math.abs(pixels) < WHEEL_NOTCH;
      desk.viewport.zoom(Math.exp(-pixels * (isPinch ? 0.01 : 0.002)), placeOf(event));
      desk.moved();
    }
  }
  stage.addEventListener("wheel", turn, { passive: false });
}
