// Builds the page's elements. Every string becomes a text node, so a tenant's name is never markup.

/** @typedef {Node | string | false | null | undefined | Children} Child */
/** @typedef {{ flatMap<T>(each: (child: Child) => T[]): T[] }} Children An array of them. */
/** @typedef {Record<string, string | number | boolean | undefined | ((event: Event) => unknown)>} Attributes */

/**
 * @param {Child} child
 * @returns {(Node | string)[]}
 */
export function nodesOf(child) {
  if (!child) return [];
  return typeof child === 'string' || child instanceof Node ? [child] : child.flatMap(nodesOf);
}

/**
 * @template {Element} T
 * @param {T} node
 * @param {Attributes} attributes A function is a listener, such as `click`.
 * @param {Child} children
 */
function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === 'function') node.addEventListener(name, value);
    else if (value !== undefined && value !== false)
      node.setAttribute(name, value === true ? '' : String(value));
  }
  node.append(...nodesOf(children));
  return node;
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function el(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

/**
 * @param {keyof SVGElementTagNameMap} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);
}

/** @param {string} selector Of an element in index.html. */
export function part(selector) {
  return /** @type {HTMLElement} */ (document.querySelector(selector));
}

/**
 * Replaces an element's content. If the focus was inside, it goes to the control with the same label,
 * or else to the one in the same position.
 * @param {HTMLElement} parent
 * @param {Child} content
 */
export function replace(parent, content) {
  const controls = () =>
    /** @type {HTMLElement[]} */ ([...parent.querySelectorAll('a, button, summary')]);
  const index = controls().findIndex((control) => control === document.activeElement);
  const label = document.activeElement?.textContent;
  parent.replaceChildren(...nodesOf(content));
  if (index < 0) return;
  const now = controls();
  const same =
    now[index]?.textContent === label ? now[index] : now.find((each) => each.textContent === label);
  (same ?? now[index] ?? part('h1')).focus({ preventScroll: true });
}
