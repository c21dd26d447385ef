// What the YAML, JSON and .properties parsers share. Each flattens its file to a list of values
// with their key paths and line numbers, so that `buildRecord` treats all formats alike.

import { LineCounter } from 'yaml';

export type KeyPath = (string | number)[];

/** One value of a file, in a form that all three formats share. */
export interface FileEntry {
  path: KeyPath;
  /** A scalar, or an empty object or array. */
  value: unknown;
  /** How a number or boolean was spelled, so that the password `007` stays `007`. */
  spelling?: string;
  line: number;
}

export const MAX_ENTRIES = 20_000;
export const MAX_DEPTH = 40;

/** An error in a tenant file. Its message must not quote a value, which may be a password. */
export class FileProblem extends Error {
  constructor(
    message: string,
    readonly line?: number,
  ) {
    super(message);
  }
}

/** Maps offsets in `text` to line numbers. */
export function lineFinder(text: string): (offset: number) => number {
  const counter = new LineCounter();
  counter.addNewLine(0);
  for (const { index } of text.matchAll(/\n/g)) counter.addNewLine(index + 1);
  return (offset) => counter.linePos(offset).line;
}

/** `a.b[0].c` as `['a', 'b', 0, 'c']`. */
export function splitKey(key: string): KeyPath {
  return key.split(/\.|(?=\[\d+\])/).map((part) => {
    const index = /^\[(\d+)\]$/.exec(part)?.[1];
    return index === undefined ? part : Number(index);
  });
}
