// Bars and lines. Each chart also has its figures as text, so colour alone says nothing.

import { el, svg } from './dom.mjs';
import { clock, number } from './format.mjs';

/** @typedef {import('./dom.mjs').Child} Child */
/** @typedef {{ label: string, value: number, tone: string }} Share */
/** @typedef {{ label: string, points: [at: number, value: number][] }} Series */

const PLOT = { width: 560, height: 170, left: 56, right: 8, top: 10, bottom: 22 };
const SERIES_COLOURS = 6;

/**
 * @param {Share[]} shares
 * @param {number} total
 */
export function bar(shares, total) {
  const parts = shares
    .filter(({ value }) => value > 0)
    .map(({ label, value, tone }) => {
      const part = el('span', { class: tone, title: `${label}: ${number(value)}` });
      // The content security policy allows this, and no style attribute.
      part.style.width = `${(100 * value) / Math.max(total, 1)}%`;
      return part;
    });
  return el('div', { class: 'bar', 'aria-hidden': 'true' }, parts);
}

/** @param {{ label: string, tone: string, text?: string }[]} entries */
export function legend(entries) {
  const items = entries.map(({ label, tone, text }) =>
    el('li', {}, el('i', { class: tone }), text && el('b', {}, text), text && ' ', label),
  );
  return el('ul', { class: 'legend' }, items);
}

/**
 * One bar that is divided into shares, with their figures.
 * @param {Share[]} shares
 * @param {number} [total] Default: their sum.
 */
export function breakdown(shares, total = shares.reduce((sum, { value }) => sum + value, 0)) {
  return [
    bar(shares, total),
    legend(shares.map((share) => ({ ...share, text: number(share.value) }))),
  ];
}

/** @param {{ label: Child, bar: Child, text: Child }[]} rows */
export function barList(rows) {
  const items = rows.map((row) =>
    el('li', {}, el('span', {}, row.label), row.bar, el('span', { class: 'number' }, row.text)),
  );
  return el('ul', { class: 'bars' }, items);
}

/**
 * Bars that are scaled to the longest.
 * @param {{ label: Child, value: number, text?: string }[]} rows
 */
export function ranking(rows) {
  const most = Math.max(...rows.map(({ value }) => value));
  return barList(
    rows.map(({ label, value, text = number(value) }) => ({
      label,
      text,
      bar: bar([{ label: 'Count', value, tone: 'info' }], most),
    })),
  );
}

/** @param {number} value */
function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * ([1, 2, 4, 6, 8].find((step) => step * unit >= value) ?? 10);
}

/**
 * @param {string} title
 * @param {Series[]} series Each has at least one point.
 * @param {(value: number) => string} format
 */
export function lineChart(title, series, format) {
  const { width, height, left, right, top, bottom } = PLOT;
  const points = series.flatMap((each) => each.points);
  const end = Math.max(...points.map(([at]) => at));
  const start = Math.min(end - 30_000, ...points.map(([at]) => at));
  const most = roundUp(Math.max(2, ...points.map(([, value]) => value)));
  /** @param {number} at */
  const x = (at) => left + ((at - start) / (end - start)) * (width - left - right);
  /** @param {number} value */
  const y = (value) => top + (1 - value / most) * (height - top - bottom);
  /** @param {number} index */
  const tone = (index) => `series-${index % SERIES_COLOURS}`;

  const grid = [0, most / 2, most].map((value) => [
    svg('line', { x1: left, x2: width - right, y1: y(value), y2: y(value) }),
    svg('text', { x: left - 6, y: y(value) + 4, 'text-anchor': 'end' }, format(value)),
  ]);
  const times = [
    svg('text', { x: left, y: height - 4 }, clock(start)),
    svg('text', { x: width - right, y: height - 4, 'text-anchor': 'end' }, clock(end)),
  ];
  const lines = series.map(({ points: own }, index) => [
    svg('polyline', {
      class: tone(index),
      points: own.map(([at, value]) => `${x(at)},${y(value)}`).join(' '),
    }),
    own
      .slice(-1)
      .map(([at, value]) => svg('circle', { class: tone(index), cx: x(at), cy: y(value), r: 3 })),
  ]);
  return [
    svg(
      'svg',
      { class: 'lines', viewBox: `0 0 ${width} ${height}`, role: 'img', 'aria-label': title },
      grid,
      times,
      lines,
    ),
    legend(
      series.map(({ label, points: own }, index) => ({
        label,
        tone: tone(index),
        text: format(own.at(-1)?.[1] ?? 0),
      })),
    ),
  ];
}
