// Parses a Java .properties tenant file. Every value is a string until `typedValue` converts it.

import { Pair, parseLines } from 'dot-properties';
import { type FileEntry, lineFinder, splitKey } from './file-entry';

export function propertiesEntries(content: string): FileEntry[] {
  const text = content.split('\n').map(trimUnescapedEnd).join('\n');
  const lineAt = lineFinder(text);
  return parseLines(text, true).flatMap((node) =>
    node instanceof Pair
      ? [{ path: splitKey(node.key), value: node.value, line: lineAt(node.range[0]) }]
      : [],
  );
}

/** Trims trailing blanks, which Java keeps but authors rarely intend. An escaped blank stays. */
function trimUnescapedEnd(line: string): string {
  const trimmed = line.trimEnd();
  return isEscaping(trimmed) ? line.slice(0, trimmed.length + 1) : trimmed;
}

function isEscaping(line: string): boolean {
  let backslashes = 0;
  while (line.at(-1 - backslashes) === '\\') backslashes++;
  return backslashes % 2 === 1;
}
