// What the server last said, what the user has chosen, and who wants to hear of changes.

/** @typedef {{text: string, action?: [label: string, run: () => unknown]}} Message */

export class Store {
  /** @type {Set<() => void>} */
  #listeners = new Set();
  choices = {
    /** @type {Tool} */
    tool: "brush",
    value: 0,
    width: 0,
    /** As a share of the window that the regions were found in. */
    regionSize: 0.01,
    /** @type {Overlay} */
    overlay: "fill",
    opacity: 0.4,
    isHidden: false,
    brightness: 0,
    contrast: 0,
  };
  /** @type {Fault | undefined} */
  offline;
  /** @type {Message | undefined} */
  message;

  /**
   * @param {Transport} transport
   * @param {Opening} opening
   */
  constructor(transport, opening) {
    this.transport = transport;
    this.opening = opening;
    this.state = opening.state;
    this.receive(opening.state);
  }

  get chosenClass() {
    return this.state.classes.find((one) => one.value === this.choices.value);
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

  /** @param {Message | undefined} message */
  tell(message) {
    this.message = message;
    this.changed();
  }

  /** @param {State} state */
  receive(state) {
    if (state.revision < this.state.revision) return;
    this.state = state;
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
      this.changed();
    }
    return reply;
  }

  /**
   * For a method that gives the new state. Returns whether it was done, and says why if not.
   * @param {string} method
   * @param {object} values
   */
  async ask(method, values = {}) {
    const { result, error } = await this.send(method, values);
    if (error) this.tell({ text: `Not done. ${error.message}` });
    else this.receive(/** @type {State} */ (result));
    return !error;
  }
}
