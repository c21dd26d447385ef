// What an agent's in-memory exporter has been given. Only the latest are kept, so a soak can use it.
const MAX_SPANS = 2_000;

/** @type {string[]} */
const spans = [];

module.exports = {
  spans,
  /** Whether the agent's options that change a statement or a handler are on. */
  hasOptions: process.env.AGENT_OPTIONS !== 'off',
  record(...parts) {
    if (spans.length >= MAX_SPANS) spans.length = 0;
    spans.push(parts.join(' ').slice(0, 500));
  },
};
