// Parses a JSON tenant file. It avoids `JSON.parse`, which quotes the text in its errors and hides
// a repeated key.

import { parse, type StringNode, tokenize, type ValueNode } from '@humanwhocodes/momoa';
import { type FileEntry, FileProblem, type KeyPath, lineFinder, MAX_DEPTH } from './file-entry';

const DIALECT = { mode: 'jsonc', allowTrailingCommas: true } as const;
/** The part of the parser's message that quotes nothing of the file. */
const REASON = /^Unexpected (?:character|identifier|token|end of input)/;

/** The file's one value. A file of only comments has none. */
function rootOf(text: string, lineAt: (offset: number) => number): ValueNode | undefined {
  try {
    const isEmpty = tokenize(text, DIALECT).every(({ type }) => type.endsWith('Comment'));
    return isEmpty ? undefined : parse(text, DIALECT).body;
  } catch (error) {
    const { message, offset } = error as Error & { offset?: number };
    if (offset === undefined) throw error;
    const reason = REASON.exec(message)?.[0].toLowerCase() ?? 'unexpected text';
    throw new FileProblem(`the JSON is malformed (${reason})`, lineAt(offset));
  }
}

export function jsonEntries(text: string): FileEntry[] {
  const lineAt = lineFinder(text);

  function walk(node: ValueNode, path: KeyPath): FileEntry[] {
    const { start, end } = node.loc;
    const line = lineAt(start.offset);
    if (path.length > MAX_DEPTH) throw new FileProblem('there are too many levels', line);
    if (node.type === 'Array') {
      if (node.elements.length === 0) return [{ path, value: [], line }];
      return node.elements.flatMap(({ value }, index) => walk(value, [...path, index]));
    }
    if (node.type === 'Object') {
      if (node.members.length === 0) return [{ path, value: {}, line }];
      return node.members.flatMap(({ name, value }) =>
        walk(value, [...path, (name as StringNode).value]),
      );
    }
    const spelling = text.slice(start.offset, end.offset);
    return [{ path, value: 'value' in node ? node.value : null, spelling, line }];
  }
  const root = rootOf(text, lineAt);
  return root ? walk(root, []) : [];
}
