// Splits MySQL's SQL into names, strings and signs, for code that finds or redirects the tables
// that a text names. It knows no grammar.

import { Code } from '../code';
import { MYSQL_LISTED_SYNTAX, MYSQL_SYNTAX } from '../lexer';
import { unquoted } from '../sql-names';

export interface Token {
  readonly text: string;
  readonly start: number;
  /** The parts of a name such as `shop`.note, without quotes. Empty for what is no name. */
  readonly parts: readonly string[];
  /** The text in lower case, to compare with keywords and signs. */
  readonly word: string;
}

const PART = String.raw`(?:\x60[^\x60]*(?:\x60\x60[^\x60]*)*\x60|[\w$\u0080-\uffff]+)`;
const TOKEN = String.raw`''|"[^"]*(?:""[^"]*)*"|@@?[\w$.]*|(${PART}(?:\s*\.\s*${PART})*)|<=>|[<>!:]=|\|\||\S`;

/** @param form `listed`: as `information_schema` shows a body. There, "x" may be a name. */
export function tokensOf(text: string, form: 'written' | 'listed' = 'written'): Token[] {
  const code = new Code(text, form === 'listed' ? MYSQL_LISTED_SYNTAX : MYSQL_SYNTAX);
  return Array.from(code.text.matchAll(new RegExp(TOKEN, 'g')), ({ 0: match, 1: name, index }) => {
    const start = code.indexOf(index);
    const written = text.slice(start, code.indexOf(index + match.length));
    const mayBeName = form === 'listed' && /^"./.test(match) ? [match] : [];
    const parts = (name?.match(new RegExp(PART, 'g')) ?? mayBeName).map(unquoted);
    return { text: written, start, parts, word: written.toLowerCase() };
  });
}

/** The text with each token replaced for which `replace` gives something. */
export function withTokens(
  text: string,
  replace: (token: Token, index: number, all: readonly Token[]) => string | undefined,
): string {
  let [result, from] = ['', 0];
  tokensOf(text).forEach((token, index, all) => {
    const replacement = replace(token, index, all);
    if (replacement === undefined) return;
    result += text.slice(from, token.start) + replacement;
    from = token.start + token.text.length;
  });
  return result + text.slice(from);
}

/** Whether two names are the same, in any case. */
export function isSame(name: string | undefined, other: string | undefined): boolean {
  return name?.toLowerCase() === other?.toLowerCase();
}
