// Reads SQL text by its keywords, with no parser. Isolation partly rests on this: it decides
// whether a connection is reset at release and, with transaction-control.ts, whether a text could
// outlive its binding. So a statement that is not recognised counts as a write that leaves state.
// Loops over long text are lazy or bounded: in a large process, a greedy one can overflow the stack.

/** The first words of statements that may commit part of their work. */
export const MAY_COMMIT_INSIDE: readonly string[] = ['call', 'do'];
const READ = new Set(['select', 'with', 'values', 'table', 'show', 'describe', 'explain']);
const PLAIN = new Set([...READ, 'insert', 'update', 'delete', 'replace', 'merge']);
// MySQL runs what is in a comment that starts with "!".
const NOISE = /[\s(]+|\/\*(?!M?!)[^]*?\*\/|(?:--|#)[^\n]*?(?=\n|$)/y;
const WORD = /^\w*/;
const WRITE_WORD =
  /\b(?=insert|update|delete|merge|into)(?<!["`]|\bfor\s+(?:no\s+key\s+)?)(?:insert|update|delete|merge|into)\b(?!["`(])/i;
const SESSION_STATE =
  /set_config|advisory_lock|get_lock|:=|\binto\s+(?:@|(?:local\s+)?temp|pg_temp)|\bdblink_connect/i;
const LOCKING = /\bfor\s+(?:update|share|no\s+key|key\s+share)\b|share\s+mode|advisory_|get_lock/i;
const ABOUT_LAST_STATEMENT = /^\s*(?:show|get|select\s+(?:found_rows|row_count|@@))/i;
const MORE_STATEMENTS = /;\s*\S/;
const CALLS = /(?<![\w$])([\w$]{1,256})["`]?\s*\(/g;
/** Keywords, and built-in functions by their whole names: an app's own may begin like one. */
const HARMLESS_CALL = new RegExp(
  `^(?:${[
    'select|from|where|and|or|not|on|in|as|any|all|exists|join|using|over|filter|values|when|then|else|by',
    'cast|count|sum|avg|min|max|coalesce|nullif|now|lower|upper|length|concat|database|version|sleep',
    'current_(?:database|schemas?|setting|user|date|time|timestamp)|inet_(?:server|client)_(?:addr|port)',
    'to_(?:char|date|number|timestamp|jsonb?|tsvector|tsquery|regclass|hex|days)',
    'date_(?:trunc|part|bin|format|add|sub)|string_(?:agg|to_array)',
    'array_(?:agg|length|position|to_json|to_string)',
    'jsonb?_(?:agg|object_agg|build_object|build_array|array_elements(?:_text)?|array_length|each(?:_text)?|typeof)',
    'json_(?:object|array|arrayagg|objectagg|extract|unquote|contains|value)',
    'pg_(?:is_in_recovery|backend_pid|sleep|last_wal_replay_lsn|last_xact_replay_timestamp)',
  ].join('|')})$`,
  'i',
);

/** The rest of a string that has backslash escapes. A group for each would overflow the stack. */
const ESCAPED = String.raw`[^]*?(?<!\\)(?:\\\\)*'`;
/** The source of a pattern for one string literal: in standard SQL, and in MySQL. */
export const STANDARD_STRING = String.raw`(?<!\w)e'${ESCAPED}|'[^']*?'`;
export const MYSQL_STRING = `'${ESCAPED}`;

/** The text past leading comments and brackets. It loops, since one pattern would backtrack. */
export function fromFirstWord(sql: string): string {
  let start = (NOISE.lastIndex = 0);
  while (NOISE.test(sql)) start = NOISE.lastIndex;
  return sql.slice(start);
}

/** A statement's first keyword, in lower case. */
export function firstWord(sql: string): string {
  // Most statements are this one, and each is asked about several times.
  if (sql.startsWith('SELECT ')) return 'select';
  return WORD.exec(fromFirstWord(sql))?.[0].toLowerCase() ?? '';
}

export function hasSeveralStatements(sql: string): boolean {
  return sql.includes(';') && MORE_STATEMENTS.test(sql);
}

/** Whether a text may have committed some of its work before it failed. */
export function commitsInParts(sql: string): boolean {
  return hasSeveralStatements(sql) || MAY_COMMIT_INSIDE.includes(firstWord(sql));
}

/** Whether a statement's keywords say that it writes. A write inside a function is not seen. */
export function isWrite(sql: string): boolean {
  const word = firstWord(sql);
  if (!READ.has(word)) return true;
  if (word === 'select' && !hasSeveralStatements(sql)) return false;
  return WRITE_WORD.test(sql.replace(/'[^']*?'/g, ''));
}

/**
 * Like `isWrite`, and also true for raw SQL that calls a function which is not known to be
 * harmless.
 */
export function mayWrite(sql: string, raw: boolean): boolean {
  if (isWrite(sql)) return true;
  if (!raw) return false;
  for (const [, name = ''] of sql.matchAll(CALLS)) if (!HARMLESS_CALL.test(name)) return true;
  return false;
}

/** Whether another statement before this one would change its answer. */
export function isAboutLastStatement(sql: string): boolean {
  return ABOUT_LAST_STATEMENT.test(sql);
}

export function takesLocks(sql: string): boolean {
  return LOCKING.test(sql);
}

/** Whether a statement visibly leaves state in the database session. */
export function leavesState(sql: string): boolean {
  return !PLAIN.has(firstWord(sql)) || hasSeveralStatements(sql) || SESSION_STATE.test(sql);
}
