// Decides from its text whether an app's statement may be prepared. A prepared statement keeps the
// types of its parameters when a migration retypes a column, and could then match other rows. The
// server does refuse one whose result has changed type. So each parameter must be compared directly
// with a column that the statement also returns. Whatever is not recognised is not prepared.

import { LRUCache } from 'lru-cache';
import { digest } from '../digest';
import { firstWord } from '../statements';

const MAX_TEXT_LENGTH = 16_384;
const REMEMBERED_CHARACTERS = 1_000_000;

/** A string such as 'now' is read once, when it is parsed. The others could hide code from this file. */
const OPAQUE = /['`;]|--|\/\*/;
const MORE_THAN_ONE_SELECT = /(?<!^)\b(?:select|values|table|into)\b/i;
/** The best plan for the first rows of an order depends too much on the values. */
const FIRST_IN_ORDER = /\border\s+by\b[^]*?\b(?:limit|fetch)\b/i;

const COLUMN = String.raw`"[^"]+"\."[^"]+"`;
const VALUE = String.raw`\$\d+`;
const OPERATION = [
  String.raw`(?:[<>!]?=|<>?|>|(?:not )?i?like) ${VALUE}`,
  String.raw`(?:not )?in \(${VALUE}(?:, ?${VALUE})*\)`,
  String.raw`= any ?\(${VALUE}\)`,
  String.raw`between ${VALUE} and ${VALUE}`,
].join('|');
const COMPARISON = new RegExp(
  String.raw`(?<=\( ?|\b(?:where|and|or|on|not) )(${COLUMN}) (?:${OPERATION})(?= ?\)|$| +(?:and|or|where|left|inner|group|order|limit|offset|for) )`,
  'gi',
);
/** Matches the select list's columns one by one, and stops at the first item that is anything else. */
const RETURNED = new RegExp(
  String.raw`(?:^select (?:distinct )?|, )(${COLUMN})(?: as "[^"]+")?(?=, | from )`,
  'giy',
);

export function isPreparable(text: string): boolean {
  if (!/^select /i.test(text) || OPAQUE.test(text)) return false;
  if (!text.includes('$')) return true;
  if (MORE_THAN_ONE_SELECT.test(text) || FIRST_IN_ORDER.test(text)) return false;
  const returned = new Set(Array.from(text.matchAll(RETURNED), ([, column]) => column));
  return !text
    .replace(COMPARISON, (comparison, column: string) => (returned.has(column) ? '' : comparison))
    .includes('$');
}

/** Gives a text's digest if it may be prepared, and else an empty string. */
export type Preparable = (text: string) => string;

/** Remembers its latest answers. */
export function preparableTexts(): Preparable {
  const answers = new LRUCache<string, string>({
    maxSize: REMEMBERED_CHARACTERS,
    sizeCalculation: (_, text) => text.length,
    memoMethod: (text) => (isPreparable(text) ? digest(text) : ''),
  });
  return (text) =>
    text.length > MAX_TEXT_LENGTH || firstWord(text) !== 'select'
      ? ''
      : (answers.get(text) ?? answers.memo(text));
}
