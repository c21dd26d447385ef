// Parses a JSON tenant file. It avoids `JSON.parse`, which quotes the text in its errors and hides
// a repeated key.

import { type Node, type ParseError, parseTree, printParseErrorCode } from 'jsonc-parser';
import { type FileEntry, FileProblem, type KeyPath, lineFinder, MAX_DEPTH } from './file-entry';

export function jsonEntries(text: string): FileEntry[] {
  const lineAt = lineFinder(text);
  const errors: ParseError[] = [];
  const root = parseTree(text, errors, { allowTrailingComma: true, allowEmptyContent: true });
  const [error] = errors;
  if (error) {
    const reason = printParseErrorCode(error.error).replace(/\B[A-Z]/g, ' $&');
    throw new FileProblem(`the JSON is malformed (${reason.toLowerCase()})`, lineAt(error.offset));
  }

  function walk(node: Node, path: KeyPath): FileEntry[] {
    const line = lineAt(node.offset);
    if (path.length > MAX_DEPTH) throw new FileProblem('there are too many levels', line);
    const { children } = node;
    if (!children) {
      const spelling = text.slice(node.offset, node.offset + node.length);
      return [{ path, value: node.value, spelling, line }];
    }
    if (children.length === 0) return [{ path, value: node.type === 'array' ? [] : {}, line }];
    return children.flatMap((child, index) => {
      if (node.type === 'array') return walk(child, [...path, index]);
      const [key, value] = child.children as [Node, Node];
      return walk(value, [...path, String(key.value)]);
    });
  }
  return root ? walk(root, []) : [];
}
