// What the server last said, what the user has chosen, and who wants to hear of changes.
import { pause } from "./dom.js";
import { Stack } from "./slices.js";

/** @typedef {{text: string, action?: [label: string, run: () => unknown]}} Message */

const REMARK_MILLISECONDS = 15_000;
const RETRY_MILLISECONDS = 1000;

export class Store {
  /** @type {Set<() => void>} */
  #listeners = new Set();
  choices = {
    /** @type {Step} */
    step: "paint",
    /** @type {Tool} */
    tool: "brush",
    value: 0,
    width: 0,
    /** What a click with the Object tool does. @type {"new" | "add" | "take"} */
    clicking: "new",
    /** @type {Overlay} */
    overlay: "fill",
    opacity: 0.4,
    /** Whether the image is shown alone. */
    isHidden: false,
    hidesPrediction: false,
    showsContrast: false,
    showsNeighbours: true,
    /** None until the user changes one. @type {Channel[]} */
    channels: [],
    brightness: 0,
    contrast: 0,
  };
  /** @type {Fault | undefined} */
  offline;
  /** Of lost work, which must not pass unread. @type {Message | undefined} */
  lasting;
  /** Ends with its cause: at the next action, or when a job or the connection changes. */
  passing = /** @type {Message | undefined} */ (undefined);
  /** @type {Map<number, Look>} */
  #looks = new Map();
  /** The kinds of request that are on their way. @type {Set<string>} */
  running = new Set();

  /**
   * @param {Transport} transport
   * @param {Opening} opening
   */
  constructor(transport, opening) {
    this.transport = transport;
    this.opening = opening;
    /** The one that each image is a slice of. @type {(Stack | undefined)[]} */
    this.stacks = opening.titles.map(() => undefined);
    for (const stack of opening.stacks.map((layout) => new Stack(layout))) {
      this.stacks.fill(stack, stack.first, stack.first + stack.count);
    }
    this.state = opening.state;
    this.receive(opening.state);
  }

  get chosenClass() {
    return this.state.classes.find((one) => one.value === this.choices.value);
  }

  /** The images that have a mask or answers. */
  get labelled() {
    return [...new Set([...this.state.labelled, ...this.state.answered])];
  }

  get isWorking() {
    return Boolean(this.state.job && !this.state.job.outcome);
  }

  /** @param {number} value */
  lookOf(value) {
    return this.#looks.get(value) ?? { opacity: 1, isHidden: false };
  }

  /**
   * @param {number} value
   * @param {Partial<Look>} changes
   */
  look(value, changes) {
    this.#looks.set(value, { ...this.lookOf(value), ...changes });
    this.changed();
  }

  /** @param {() => void} listener is called now, and after each change */
  watch(listener) {
    this.#listeners.add(listener);
    listener();
  }

  changed() {
    for (const listener of this.#listeners) listener();
  }

  /** @param {Partial<Store["choices"]>} changes */
  choose(changes) {
    Object.assign(this.choices, changes);
    this.changed();
  }

  /** @param {number} value */
  chooseClass(value) {
    const { tool } = this.choices;
    this.choose({ value, tool: tool === "eraser" || tool === "hand" ? "brush" : tool });
  }

  /** @param {Message} message */
  tell(message) {
    this.lasting = message;
    this.changed();
  }

  /**
   * @param {string} text
   * @param {Message["action"]} [action]
   */
  remark(text, action) {
    const message = { text, action };
    this.passing = message;
    this.changed();
    setTimeout(() => {
      if (this.passing === message) this.passing = undefined;
      this.changed();
    }, REMARK_MILLISECONDS);
  }

  /** @param {State} state */
  receive(state) {
    if (state.revision < this.state.revision) return;
    const { isWorking } = this;
    this.state = state;
    if (isWorking !== this.isWorking) this.passing = undefined;
    // The line at the bottom is too short for a cause.
    if (isWorking && state.job?.outcome === "failed") this.remark(state.job.message ?? "");
    if (!this.chosenClass) this.choices.value = state.classes[0]?.value ?? 0;
    this.changed();
  }

  /**
   * @param {string} method
   * @param {object} values
   */
  async send(method, values = {}) {
    const reply = await this.transport.send(method, values);
    const offline = reply.error?.kind === "offline" ? reply.error : undefined;
    if (!offline !== !this.offline) {
      this.offline = offline;
      this.passing = undefined;
      this.changed();
    }
    return reply;
  }

  /**
   * One request of a kind at a time. One that is to be tried again gives a fault.
   * @param {string} kind
   * @param {() => Promise<Fault | undefined>} request
   */
  async once(kind, request) {
    if (this.running.has(kind)) return;
    this.running.add(kind);
    if (await request()) {
      this.changed();
      await pause(RETRY_MILLISECONDS);
    }
    this.running.delete(kind);
    this.changed();
  }

  /**
   * For a method that gives the new state. Returns whether it was done, and says why if not.
   * @param {string} method
   * @param {object} values
   */
  async ask(method, values = {}) {
    this.passing = undefined;
    const { result, error } = await this.send(method, values);
    if (error) this.remark(`Not done. ${error.message}`);
    else this.receive(/** @type {State} */ (result));
    return !error;
  }
}
