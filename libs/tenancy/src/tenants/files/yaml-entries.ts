// Parses a YAML tenant file, with its aliases and `<<` merges. The work is bounded, because a few
// nested aliases can expand to billions of values.

import { type Document, isAlias, isMap, isNode, isScalar, isSeq, parseAllDocuments } from 'yaml';
import type { Pair, YAMLMap } from 'yaml';
import {
  type FileEntry,
  FileProblem,
  type KeyPath,
  lineFinder,
  MAX_DEPTH,
  MAX_ENTRIES,
} from './file-entry';

/** What one alias counts towards `MAX_ENTRIES`. Resolving it searches the whole document. */
const ALIAS_STEPS = 100;

export function yamlEntries(text: string): FileEntry[] {
  const lineAt = lineFinder(text);
  // Repeated keys are found later, for all formats alike.
  const documents = parseAllDocuments(text, { prettyErrors: false, uniqueKeys: false });
  for (const { errors, warnings } of documents) {
    // Warnings are refused too, since they change a value: `password: !abc` parses as a tag.
    const [error] = [...errors, ...warnings];
    if (!error) continue;
    throw new FileProblem(
      `the YAML is malformed (${error.code.toLowerCase().replaceAll('_', ' ')}). ` +
        'Use plain spaces, not tabs or no-break ones, and quote a value that holds punctuation',
      lineAt(error.pos[0]),
    );
  }
  const [document, second] = documents.filter(
    ({ contents }) => contents && !(isScalar(contents) && contents.value === null),
  );
  if (second) {
    throw new FileProblem(
      'a second YAML document starts. Give each tenant its own file',
      lineAt(second.range[0]),
    );
  }
  return document ? new YamlWalk(document, lineAt).entries() : [];
}

class YamlWalk {
  #steps = 0;

  constructor(
    private readonly document: Document,
    private readonly lineAt: (offset: number) => number,
  ) {}

  entries(): FileEntry[] {
    return this.#walk(this.document.contents, [], 1);
  }

  #walk(item: unknown, path: KeyPath, line: number): FileEntry[] {
    const node = this.#resolve(item, path.length, line);
    if (isMap(node)) {
      if (node.items.length === 0) return [{ path, value: {}, line }];
      return this.#pairs(node, path.length, line).flatMap(({ key, value }) =>
        this.#walk(value, [...path, this.#name(key, line)], this.#lineOf(key) ?? line),
      );
    }
    if (isSeq(node)) {
      if (node.items.length === 0) return [{ path, value: [], line }];
      return node.items.flatMap((value, index) =>
        this.#walk(value, [...path, index], this.#lineOf(value) ?? line),
      );
    }
    if (!isScalar(node)) return [{ path, value: null, line }];
    if (node.anchor && node.value === null) {
      throw new FileProblem('a value starts with &. Put it in quotes', line);
    }
    return [{ path, value: node.value, spelling: node.source, line }];
  }

  /** A map's own pairs, then those that `<<` merges in. */
  #pairs(map: YAMLMap, depth: number, line: number): Pair[] {
    const isMerge = ({ key }: Pair) => this.#name(key, line) === '<<';
    const pairs = map.items.filter((pair) => !isMerge(pair));
    const names = new Set(pairs.map(({ key }) => this.#name(key, line)));
    for (const { value } of map.items.filter(isMerge)) {
      for (const item of isSeq(value) ? value.items : [value]) {
        const merged = this.#resolve(item, depth, line);
        if (!isMap(merged)) throw new FileProblem('<< must merge a map', line);
        for (const pair of this.#pairs(merged, depth + 1, line)) {
          const name = this.#name(pair.key, line);
          if (!names.has(name)) pairs.push(pair);
          names.add(name);
        }
      }
    }
    return pairs;
  }

  /** Follows an alias, and counts the step towards the limit. */
  #resolve(item: unknown, depth: number, line: number): unknown {
    this.#steps += isAlias(item) ? ALIAS_STEPS : 1;
    if (this.#steps > MAX_ENTRIES || depth > MAX_DEPTH) {
      throw new FileProblem(
        'there are too many values, aliases or levels. Simplify the file',
        line,
      );
    }
    if (!isAlias(item)) return item;
    const target = item.resolve(this.document);
    if (!target) throw new FileProblem('a value starts with *. Put it in quotes', line);
    return target;
  }

  #name(key: unknown, line: number): string {
    if (isScalar(key)) return key.source ?? String(key.value);
    throw new FileProblem('a key is not plain text. Quote a value that holds braces', line);
  }

  #lineOf(node: unknown): number | undefined {
    return isNode(node) && node.range ? this.lineAt(node.range[0]) : undefined;
  }
}
