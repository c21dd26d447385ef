// The CLI's input and output: tables, JSON, progress bars and confirmations.

import { createInterface } from 'node:readline/promises';
import { withoutPasswords } from '../errors';

const BAR_WIDTH = 30;
const CLEAR_LINE = '\r\x1b[2K';

/** The command was called wrongly, and has changed nothing. */
export class UsageError extends Error {}

/** Control characters, line separators and bidirectional marks, except the line feed. */
const CONTROL_CHARACTERS = /(?!\n)[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

/** Blanks control characters, so that stored text cannot send escape sequences to the terminal. */
export function printable(text: string): string {
  return text.replace(CONTROL_CHARACTERS, ' ');
}

/** JSON that is safe on a terminal, and parses to the same value. */
export function printableJson(value: unknown): string {
  const escape = (char: string) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return JSON.stringify(value, null, 2).replace(CONTROL_CHARACTERS, escape);
}

export function table(head: string[], rows: string[][]): string {
  const cells = [head, ...rows].map((row) => row.map((cell) => cell.replace(/\s*\n\s*/g, ' ')));
  const widths = head.map((_, column) =>
    cells.reduce((width, row) => Math.max(width, row[column]?.length ?? 0), 0),
  );
  const line = (row: string[]) => row.map((cell, column) => cell.padEnd(widths[column] ?? 0));
  return cells.map((row) => line(row).join('  ').trimEnd()).join('\n');
}

/** Writes results to stdout. Everything else, including what the app prints, goes to stderr. */
export class Terminal {
  readonly #write = process.stdout.write.bind(process.stdout);

  constructor() {
    process.stdout.write = process.stderr.write.bind(process.stderr);
    // `tenancy list | head` is no failure.
    process.stdout.on('error', (error: NodeJS.ErrnoException) => {
      if (error.code !== 'EPIPE') throw error;
    });
  }

  result(text: string): void {
    this.#write(`${text.trimEnd()}\n`);
  }

  note(text: string): void {
    const line = printable(withoutPasswords(text));
    process.stderr.write(`${process.stderr.isTTY ? CLEAR_LINE : ''}${line}\n`);
  }

  /** Draws nothing unless stderr is a terminal. */
  progress(label: string): (done: number, total: number) => void {
    return (done, total) => {
      this.bar(label, done, total);
      if (process.stderr.isTTY && done === total) process.stderr.write('\n');
    };
  }

  /** Draws a progress bar over the last one. */
  bar(label: string, done: number, total: number): void {
    if (!process.stderr.isTTY) return;
    const count = ` ${done}/${total}`;
    const room = (process.stderr.columns || 80) - label.length - count.length - 4;
    const width = Math.max(0, Math.min(BAR_WIDTH, room));
    const bar = '#'.repeat(Math.floor((width * done) / (total || 1))).padEnd(width, '-');
    process.stderr.write(`${CLEAR_LINE}${label} [${bar}]${count}`);
  }

  clearBar(): void {
    if (process.stderr.isTTY) process.stderr.write(CLEAR_LINE);
  }

  /** Throws unless a person types `word`. */
  async confirm(warning: string, word: string): Promise<void> {
    if (!process.stdin.isTTY || !process.stderr.isTTY)
      throw new UsageError(`${warning} There is no terminal to ask on, so confirm with --yes.`);
    const lines = createInterface({ input: process.stdin, output: process.stderr });
    const closed = new Promise<string>((resolve) => lines.once('close', () => resolve('')));
    this.note(warning);
    const typed = lines.question(`Type "${word}" to go on: `).catch(() => '');
    const answer = await Promise.race([typed, closed]);
    lines.close();
    if (answer.trim() !== word) throw new Error('Not confirmed. Nothing was changed.');
  }

  /**
   * Waits for pending output. Writes to a pipe are asynchronous, and exiting would cut them off.
   */
  async flush(): Promise<void> {
    await new Promise((resolve) => this.#write('', resolve));
    await new Promise((resolve) => process.stderr.write('', resolve));
  }
}
