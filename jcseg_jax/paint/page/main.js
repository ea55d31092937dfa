// The page as `jcseg paint` serves it.
import { mount } from "./app.js";
import { connect } from "./socket.js";

const address = new URL("socket", import.meta.url);
address.protocol = "ws:";
mount(document.body, connect(address), true);
