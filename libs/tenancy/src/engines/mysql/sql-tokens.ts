// Splits MySQL's SQL into names, strings and signs, for code that finds or redirects the tables
// that a text names. It knows no grammar.

import { unquoted } from '../sql-names';
import { MYSQL_STRING } from '../statements';

export interface Token {
  readonly text: string;
  readonly start: number;
  /** The parts of a name such as `shop`.note, without quotes. Empty for what is no name. */
  readonly parts: readonly string[];
  /** The text in lower case, to compare with keywords and signs. */
  readonly word: string;
}

const PART = String.raw`(?:\x60[^\x60]*(?:\x60\x60[^\x60]*)*\x60|[\w$\u0080-\uffff]+)`;
// The server runs what is in a comment that starts with "!", so only the start of that is skipped.
const SKIPPED = String.raw`\s+|/\*M?!\d*|/\*[^]*?\*/|\*/|(?:--(?=\s)|#)[^\n]*`;

/** The patterns of a string: as it is written, and as `information_schema` shows it. */
const STRINGS = {
  written: `${MYSQL_STRING}|${MYSQL_STRING.replaceAll("'", '"')}`,
  // There, a quote inside a string may have lost its escape. Under ANSI_QUOTES, "x" is a name.
  listed: String.raw`(?<![\w$](?<!\b(?:_\w+|[bnx])))'[^]*?'(?![\w'])|"[^"]*"`,
};

export function tokensOf(text: string, form: keyof typeof STRINGS = 'written'): Token[] {
  const pattern = String.raw`(${SKIPPED})|${STRINGS[form]}|@@?[\w$.]*|(${PART}(?:\s*\.\s*${PART})*)|<=>|[<>!:]=|\|\||[^]`;
  const tokens: Token[] = [];
  for (const { 0: match, 1: skipped, 2: name, index } of text.matchAll(new RegExp(pattern, 'gi'))) {
    if (skipped) continue;
    const mayBeName = form === 'listed' && /^"./.test(match) ? [match] : [];
    const parts = (name?.match(new RegExp(PART, 'g')) ?? mayBeName).map(unquoted);
    tokens.push({ text: match, start: index, parts, word: match.toLowerCase() });
  }
  return tokens;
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
