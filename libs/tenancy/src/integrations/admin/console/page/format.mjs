// Turns numbers and times into text, in the browser's locale.

const NUMBER = new Intl.NumberFormat(undefined, { maximumFractionDigits: 1 });
const TIME = new Intl.DateTimeFormat(undefined, { dateStyle: 'medium', timeStyle: 'medium' });
const CLOCK = new Intl.DateTimeFormat(undefined, { timeStyle: 'medium' });

/** @param {number} value */
export const number = (value) => NUMBER.format(value);

/** @param {string | number | Date} value */
export const time = (value) => TIME.format(new Date(value));

/** @param {number} value */
export const clock = (value) => CLOCK.format(value);

/** @param {number} ms */
export const duration = (ms) => (ms < 1_000 ? `${Math.round(ms)} ms` : `${number(ms / 1_000)} s`);

/**
 * @param {number} count
 * @param {string} noun
 */
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? '' : 's'}`;

/** @param {number} count */
export function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(count, 1)) / 3));
  return `${number(count / 1_000 ** power)} ${['B', 'kB', 'MB', 'GB', 'TB'][power]}`;
}

/** @param {string} name Such as `catchingUp`. */
export const words = (name) => name.replace(/[A-Z]/g, (letter) => ` ${letter.toLowerCase()}`);
