// An SQL text without its comments and data, for patterns to read. A comment becomes a space, and a
// string becomes ''. It knows where each of its characters was, so a match can be replaced in the text.

import { type Span, spansOf, type Syntax } from './lexer';
import { QUOTED_NAME } from './sql-names';

/** Stands for the quotes around a body that is read as code. No name or keyword has it. */
export const BODY_EDGE = '~';
/** Bodies inside bodies are read to this depth. */
const MAX_DEPTH = 8;
const CONTEXT_LENGTH = 40;

export interface CodeOptions {
  /** Quoted names become "", so that none is taken for a keyword. */
  readonly hidesNames?: boolean;
  /**
   * Whether a string or a body holds code.
   * @param around The code just before it, and the text just after it.
   */
  readonly opens?: (
    span: Span,
    content: string,
    around: { before: string; after: string },
  ) => boolean;
}

export class Code {
  text = '';
  #before = '';
  /** For each replaced part: where it ends in `text`, and where in the original. */
  readonly #ends: number[] = [0];
  readonly #originalEnds: number[] = [0];

  constructor(
    private readonly original: string,
    private readonly syntax: Syntax,
    private readonly options: CodeOptions = {},
  ) {
    this.#read(original, 0, 0);
  }

  /** The index in the original of an index in `text`. */
  indexOf(index: number): number {
    const ends = this.#ends;
    let [low, high] = [0, ends.length - 1];
    while (low < high) {
      const middle = (low + high + 1) >> 1;
      if ((ends[middle] ?? 0) <= index) low = middle;
      else high = middle - 1;
    }
    return (this.#originalEnds[low] ?? 0) + index - (ends[low] ?? 0);
  }

  /**
   * The original, with each match of a pattern replaced. The pattern ignores case, and no match starts
   * inside a quoted name.
   * @param by Gets the match and its groups as the original has them, and the match's index there.
   */
  replace(pattern: string, by: (groups: (string | undefined)[], at: number) => string): string {
    let [result, from] = ['', 0];
    for (const { indices } of this.text.matchAll(
      new RegExp(`(${pattern})|${QUOTED_NAME}`, 'dgi'),
    )) {
      const ranges = (indices?.slice(1) as ([number, number] | undefined)[]).map((range) =>
        range?.map((index) => this.indexOf(index)),
      );
      const [start, end = 0] = ranges[0] ?? [];
      if (start === undefined) continue;
      const groups = ranges.map((range) => range && this.original.slice(...range));
      result += this.original.slice(from, start) + by(groups, start);
      from = end;
    }
    return result + this.original.slice(from);
  }

  /** The first match of a pattern and its groups, as in `replace`. */
  find(pattern: string): (string | undefined)[] | undefined {
    let first: (string | undefined)[] | undefined;
    this.replace(pattern, (groups) => ((first ??= groups), ''));
    return first;
  }

  #read(text: string, offset: number, depth: number): void {
    const { hidesNames, opens } = this.options;
    let read = 0;
    for (const span of spansOf(text, this.syntax)) {
      const { kind, start, end, opening, closing } = span;
      this.#add(text.slice(read, start));
      read = end;
      const content = text.slice(start + opening, end - closing);
      if (kind === 'comment' || kind === 'mark') {
        // What the server may or may not run must not look like nothing.
        this.#add(kind === 'comment' && opening > 2 ? ` ${BODY_EDGE} ` : ' ', offset + end);
      } else if (kind === 'name') {
        const quote = text[start] === '`' ? '`' : '"';
        // An escaped quote becomes a doubled one, which is as long.
        const name = this.syntax.escapesIn.includes(quote)
          ? content.replace(/\\[^]/g, (escape) => (escape === '\\"' ? '""' : escape))
          : content;
        this.#add(hidesNames ? '""' : quote + name + quote, offset + end);
      } else if (
        depth < MAX_DEPTH &&
        opens?.(span, content, {
          before: this.#before,
          after: text.slice(end, end + CONTEXT_LENGTH),
        })
      ) {
        const edge = kind === 'body' ? BODY_EDGE : "'";
        this.#add(edge, offset + start + opening);
        this.#read(content, offset + start + opening, depth + 1);
        this.#add(edge, offset + end);
      } else this.#add("''", offset + end);
    }
    this.#add(text.slice(read));
  }

  /** @param originalEnd Given if `part` stands for other text, which ends there. */
  #add(part: string, originalEnd?: number): void {
    this.text += part;
    if (this.options.opens)
      this.#before = (this.#before + part.slice(-CONTEXT_LENGTH)).slice(-CONTEXT_LENGTH);
    if (originalEnd === undefined) return;
    this.#ends.push(this.text.length);
    this.#originalEnds.push(originalEnd);
  }
}
