import { median, quantile } from './figures';

export interface Series {
  name: string;
  ours: boolean;
  /** By workload, the ratio of each round. */
  ratios: number[][];
}

const [LABELS, PANEL, ROW, TOP, SCALE] = [230, 230, 24, 58, 140];

/** One panel per workload: a bar for the median, and a line for the middle half of the rounds. */
export function chart(title: string, workloads: string[], series: Series[]): string {
  const [width, height] = [LABELS + workloads.length * PANEL, TOP + series.length * ROW + 12];
  const text = (x: number, y: number, content: string, more = '') =>
    `<text x="${x}" y="${y}"${more}>${content}</text>`;
  const line = (x1: number, y1: number, x2: number, y2: number, more = '') =>
    `<path d="M${x1.toFixed(1)} ${y1}L${x2.toFixed(1)} ${y2}" stroke="#222"${more}/>`;
  const panels = workloads.flatMap((workload, column) => {
    const left = LABELS + column * PANEL;
    const bars = series.flatMap(({ ours, ratios }, row) => {
      const [values, y] = [ratios[column] ?? [], TOP + row * ROW];
      const at = (q: number) => left + quantile(values, q) * SCALE;
      return [
        `<rect x="${left}" y="${y}" width="${(at(0.5) - left).toFixed(1)}" height="16" fill="${ours ? '#1f6fb2' : '#6f767d'}"/>`,
        line(at(0.25), y + 8, at(0.75), y + 8),
        text(left + 5, y + 13, median(values).toFixed(2), ' fill="#fff"'),
      ];
    });
    return [
      text(left, TOP - 12, workload),
      ...bars,
      line(left + SCALE, TOP - 5, left + SCALE, height - 12, ' stroke-dasharray="3"'),
    ];
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="13" role="img">`,
    `<title>${title}</title><rect width="100%" height="100%" fill="#fff"/>`,
    text(10, 22, title, ' font-weight="bold"'),
    ...series.map(({ name }, row) => text(10, TOP + row * ROW + 13, name)),
    ...panels,
    '</svg>\n',
  ].join('\n');
}
