// The widget's module. A notebook serves no files, so the page's modules become blobs.

// Imports of types, in comments, have no semicolon. They may go round in circles.
const IMPORT = /from "\.\/(.+?)";/g;

/** @param {{model: WidgetModel, el: HTMLElement}} widget */
async function render({ model, el }) {
  const files = model.get("_files");
  /** @type {Map<string, string>} */
  const addresses = new Map();

  /**
   * @param {string} name
   * @returns {string}
   */
  function addressOf(name) {
    const known = addresses.get(name);
    if (known) return known;
    const text = files[name].replace(IMPORT, (_, other) => `from "${addressOf(other)}";`);
    const address = URL.createObjectURL(new Blob([text], { type: "text/javascript" }));
    addresses.set(name, address);
    return address;
  }

  const { mountInNotebook } = await import(addressOf("notebook.js"));
  return mountInNotebook(model, el, files["style.css"]);
}

export default { render };
