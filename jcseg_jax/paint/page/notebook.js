// The page in a notebook's output, with requests as the widget's messages.
import { mount } from "./app.js";
import { h, randomId } from "./dom.js";

const ASKING_MILLISECONDS = 15;
const SILENT_MILLISECONDS = 8000;

/**
 * @param {WidgetModel} model
 * @param {HTMLElement} output
 * @param {string} style
 */
export function mountInNotebook(model, output, style) {
  /** @type {Map<string, (reply: Reply) => void>} */
  const waiting = new Map();
  const view = randomId();
  let unheard = 0;
  let lastHeard = 0;

  /** @param {object} request */
  function post(request) {
    if (unheard++ === 0) lastHeard = performance.now();
    model.send({ ...request, view });
  }

  /** @type {WidgetListener} */
  function listen({ reply, heard }, views) {
    if (reply) {
      const { id, ...rest } = JSON.parse(reply);
      const buffers = views.map(
        (one) => new Uint8Array(one.buffer, one.byteOffset, one.byteLength),
      );
      waiting.get(id)?.({ ...rest, buffers });
      waiting.delete(id);
    } else if (heard === view) {
      unheard = Math.max(0, unheard - 1);
      lastHeard = performance.now();
    }
  }

  const timer = setInterval(() => {
    if (waiting.size && !unheard) post({});
    if (unheard && performance.now() - lastHeard > SILENT_MILLISECONDS) {
      /** @type {Fault} */
      const error = { kind: "offline", message: "The notebook does not answer." };
      for (const resolve of waiting.values()) resolve({ error, buffers: [] });
      waiting.clear();
      unheard = 0;
    }
  }, ASKING_MILLISECONDS);
  model.on("msg:custom", listen);

  const host = h("div", { "data-lm-suppress-shortcuts": "true" });
  const frame = h("div", { class: "in-notebook" });
  host.attachShadow({ mode: "open" }).append(h("style", {}, style), frame);
  output.append(host);
  const unmount = mount(
    frame,
    {
      advice: "It cannot while a cell runs. If its kernel was restarted, run this cell again.",
      pollMilliseconds: 1200,
      send: (method, values) =>
        new Promise((resolve) => {
          const id = randomId();
          waiting.set(id, resolve);
          post({ id, method, arguments: values });
        }),
    },
    false,
  );
  return () => {
    unmount();
    clearInterval(timer);
    model.off("msg:custom", listen);
  };
}
