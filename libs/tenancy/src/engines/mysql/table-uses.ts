// Reads the body of a trigger, a routine or a view: the tables that its queries use, the equalities
// that limit each one's rows, and what it calls. A condition of any other form limits nothing.

import { type Token, tokensOf } from './sql-tokens';

/** The parts of a name. */
type Name = readonly string[];

export interface TableUse {
  readonly name: Name;
  readonly alias: string;
  /** `change` is an UPDATE or a DELETE of this table alone. */
  readonly kind: 'insert' | 'change' | 'read';
  /** An INSERT that lists no columns. */
  readonly isPositional?: boolean;
}

export interface Query {
  readonly uses: TableUse[];
  /** Pairs of columns that are equal in each row. With `only`, that limits just this table. */
  readonly equalities: { sides: readonly [Name, Name]; only?: TableUse }[];
  readonly subqueries: Query[];
}

/** A token, or what is between two brackets. */
type Item = Token | Item[];

const words = (list: string) => new Set(list.split(' '));
const JOINS = 'join straight_join inner cross left right natural';
const CLAUSES =
  'select set values value where group order having limit window into for lock returning duplicate end';
const STARTS_TABLES = words('from join straight_join update using table');
const ENDS_TABLES = words(CLAUSES);
const ENDS_CONDITION = words(`${CLAUSES} ${JOINS} on ,`);
const IS_NO_ALIAS = words(`${CLAUSES} ${JOINS} on using use force ignore partition from`);
const MODIFIERS = words('low_priority high_priority delayed ignore into lateral');
const SEPARATORS = words('; union except intersect');
const WIDENS = words('or xor || case');

const wordOf = (item: Item | undefined) => (Array.isArray(item) ? '' : (item?.word ?? ''));
const nameOf = (item: Item | undefined) => (Array.isArray(item) ? [] : (item?.parts ?? []));

function nested(tokens: readonly Token[]): Item[] {
  const open: Item[][] = [[]];
  for (const token of tokens) {
    if (token.word === '(') {
      const group: Item[] = [];
      open.at(-1)?.push(group);
      open.push(group);
    } else if (token.word === ')' && open.length > 1) open.pop();
    else open.at(-1)?.push(token);
  }
  return open[0] ?? [];
}

function split(items: readonly Item[], isSeparator: (word: string) => boolean): Item[][] {
  const parts: Item[][] = [[]];
  for (const item of items) {
    if (isSeparator(wordOf(item))) parts.push([]);
    else parts.at(-1)?.push(item);
  }
  return parts;
}

function equalitiesIn(condition: readonly Item[]): [Name, Name][] {
  if (condition.some((item) => WIDENS.has(wordOf(item)) || wordOf(item) === 'select')) return [];
  return split(condition, (word) => word === 'and').flatMap(([left, sign, right, ...rest]) => {
    if (Array.isArray(left) && !sign) return equalitiesIn(left);
    return wordOf(sign) === '=' && rest.length === 0 ? [[nameOf(left), nameOf(right)]] : [];
  });
}

function conditionAfter(items: readonly Item[], at: number): Item[] {
  // LEFT and RIGHT are functions too, and END may be that of a CASE, which `WIDENS` has.
  const ends = (item: Item, index: number) =>
    index > at && ENDS_CONDITION.has(wordOf(item)) && !isCall(items, index);
  const end = items.findIndex(ends);
  return items.slice(at + 1, end < 0 ? undefined : end);
}

function isCall(items: readonly Item[], at: number): boolean {
  return (
    /^(?:left|right|values?|insert|replace)$/.test(wordOf(items[at])) &&
    Array.isArray(items[at + 1])
  );
}

function insertAt(items: readonly Item[], at: number): TableUse[] {
  const target = items.findIndex((item, index) => index > at && !MODIFIERS.has(wordOf(item)));
  const [name, next] = [nameOf(items[target]), items[target + 1]];
  const hasColumns = Array.isArray(next) ? wordOf(next[0]) !== 'select' : wordOf(next) === 'set';
  return [{ name, alias: '', kind: 'insert', isPositional: !hasColumns }];
}

/** @param isTableList The items are in brackets where a table is expected. */
function queryOf(items: readonly Item[], isTableList: boolean): Query {
  const query: Query = { uses: [], equalities: [], subqueries: [] };
  const has = (...list: string[]) => items.some((item) => list.includes(wordOf(item)));
  const kind = has('update', 'delete') && !has('select', 'join', 'using') ? 'change' : 'read';
  let [inTables, expectsTable] = [isTableList, isTableList];
  for (const [at, item] of items.entries()) {
    const [word, before, next] = [wordOf(item), wordOf(items[at - 1]), items[at + 1]];
    if (Array.isArray(item)) {
      query.subqueries.push(...queriesIn(item, expectsTable && before !== 'using'));
      expectsTable = false;
    } else if (word === 'insert' || word === 'replace') {
      if (!isCall(items, at)) query.uses.push(...insertAt(items, at));
    } else if (STARTS_TABLES.has(word) && before !== 'key' && before !== 'for') {
      inTables = expectsTable = true;
    } else if (word === 'where' || word === 'on') {
      // Under an outer join, ON limits only the table that a LEFT JOIN adds.
      const only = word === 'on' && has('left') ? query.uses.at(-1) : undefined;
      const limits = word === 'where' || !has('right');
      for (const sides of limits ? equalitiesIn(conditionAfter(items, at)) : [])
        query.equalities.push({ sides, only });
      inTables &&= word === 'on';
    } else if (ENDS_TABLES.has(word)) {
      inTables = expectsTable = false;
    } else if (word === ',') {
      expectsTable = inTables;
    } else if (expectsTable && !MODIFIERS.has(word)) {
      const alias = wordOf(next) === 'as' ? items[at + 2] : next;
      const [own] = IS_NO_ALIAS.has(wordOf(alias)) ? [] : nameOf(alias);
      query.uses.push({ name: item.parts, alias: own ?? item.parts.at(-1) ?? '', kind });
      expectsTable = false;
    }
  }
  const isAlone = query.uses.length === 1;
  const uses = query.uses.map((use) =>
    use.kind === 'change' && !isAlone ? Object.assign(use, { kind: 'read' }) : use,
  );
  return { ...query, uses };
}

function queriesIn(items: readonly Item[], isTableList = false): Query[] {
  return split(items, (word) => SEPARATORS.has(word)).map((part, index) =>
    queryOf(part, isTableList && index === 0),
  );
}

/** @param body As `information_schema` shows it. */
export function queriesOf(body: string): Query[] {
  return queriesIn(nested(tokensOf(body, 'listed')));
}

/** The uses of all queries, at any depth. */
export function usesIn(queries: readonly Query[]): TableUse[] {
  return queries.flatMap(({ uses, subqueries }) => [...uses, ...usesIn(subqueries)]);
}

/** The names that a body may call as a function or a procedure. */
export function callsIn(body: string): Name[] {
  return tokensOf(body, 'listed')
    .filter((_, at, all) => all[at + 1]?.word === '(' || all[at - 1]?.word === 'call')
    .map(({ parts }) => parts);
}
