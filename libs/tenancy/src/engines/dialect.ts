// Reads SQL text by its keywords, with no parser. Isolation partly rests on this: it decides whether a
// connection is reset, and whether a text could outlive its binding. So a statement that is not
// recognised counts as a write that leaves state. Where the server's settings decide how a text is read,
// the worst reading counts.

import { Code, type CodeOptions } from './code';
import { MYSQL_SYNTAX, POSTGRES_SYNTAX, STANDARD_SYNTAX, type Syntax } from './lexer';
import {
  CONTROL_WORDS,
  type TransactionControl,
  transactionControlOf,
} from './transaction-control';

/** The first words of statements that may commit part of their work. */
export const MAY_COMMIT_INSIDE: readonly string[] = ['call', 'do'];
const READ = new Set(['select', 'with', 'values', 'table', 'show', 'describe', 'explain']);
const PLAIN = new Set([...READ, 'insert', 'update', 'delete', 'replace', 'merge']);

// Loops over long text are lazy or bounded: in a large process, a greedy one can overflow the stack.
const FIRST_WORD = /^[\s(]*?([a-z]{1,32})(?![\w$\u0080-\uffff])/i;
const FIRST_WORDS = /^[\s(]*?(\w{1,32})\b(?:\s+?(\w{1,32})\b(?:\s+?(\w{1,32})\b)?)?/;
const MAY_HAVE_COMMENT = /--|\/\*|#/;
const WRITE_WORD =
  /\b(?=insert|update|delete|merge|into|create|execute|refresh)(?<!\bfor\s+(?:no\s+key\s+)?)(?:insert|update|delete|merge|into|create|execute|refresh)\b(?!\()/i;
const SESSION_STATE =
  /set_config|advisory_lock|get_lock|:=|\binto\s+(?:@|(?:local\s+)?temp|pg_temp)|\bdblink_connect/i;
const LOCKING = /\bfor\s+(?:update|share|no\s+key|key\s+share)\b|share\s+mode|advisory_|get_lock/i;
const ABOUT_LAST_STATEMENT = /^\s*?(?:show|get|select\s+?(?:found_rows|row_count|@@))/i;
/** What a function's body of several statements starts with, and its last statement. */
const ATOMIC_BODY =
  /^\s*?create\s+(?:or\s+replace\s+)?(?:function|procedure)\b[^]*?\bbegin\s+?atomic\b(?!\s*?end\b)/i;
const END_OF_BODY = /^\s*?end\b/i;
const MAY_RUN_STRINGS = /\b(?:execute|prepare)\b/i;

/** An opening bracket, and the name before it. A dot or a quote means that it is no built-in one. */
const CALLS =
  /\((?<=(\.\s*?)?(?<![\w$\u0080-\uffff])([\w$\u0080-\uffff]{1,256})\s*?\(|(["`\]])\s*?\()/g;
/** Keywords, and built-in functions by their whole names: an app's own may begin like one. */
const HARMLESS_CALL = new RegExp(
  `^(?:${[
    'select|distinct|from|where|having|and|or|not|on|in|as|any|all|exists|join|lateral|using|union',
    'over|filter|values|case|when|then|else|by|between|i?like|match|against',
    'cast|count|sum|avg|min|max|coalesce|nullif|now|lower|upper|length|concat|database|version|sleep',
    'abs|round|greatest|least|substring|trim|extract|date|row_number|rank',
    'current_(?:database|schemas?|setting|user|date|time|timestamp)|inet_(?:server|client)_(?:addr|port)',
    'to_(?:char|date|number|timestamp|jsonb?|tsvector|tsquery|regclass|hex|days)',
    'date_(?:trunc|part|bin|format|add|sub)|string_(?:agg|to_array)|group_concat|ifnull|if',
    'array_(?:agg|length|position|to_json|to_string)',
    'jsonb?_(?:agg|object_agg|build_object|build_array|array_elements(?:_text)?|array_length|each(?:_text)?|typeof)',
    'json_(?:object|array|arrayagg|objectagg|extract|unquote|contains|value)',
    'pg_(?:is_in_recovery|backend_pid|sleep|last_wal_replay_lsn|last_xact_replay_timestamp)',
  ].join('|')})$`,
  'i',
);

function firstWordOf(code: string): string {
  return FIRST_WORD.exec(code)?.[1]?.toLowerCase() ?? '';
}

function callsUnknown(code: string): boolean {
  for (const [, dot, name] of code.matchAll(CALLS))
    if (dot || !name || !HARMLESS_CALL.test(name)) return true;
  return false;
}

function split(code: string): string[] {
  const statements: string[] = [];
  let isInBody = false;
  for (const part of code.split(';')) {
    if (isInBody) statements.push(`${statements.pop()};${part}`);
    else if (part.trim()) statements.push(part);
    isInBody = isInBody ? !END_OF_BODY.test(part) : ATOMIC_BODY.test(part);
  }
  return statements;
}

export class Dialect {
  /** @param others For a text that matches the pattern, another way in which a server may read it. */
  constructor(
    private readonly syntax: Syntax,
    private readonly others: readonly (readonly [RegExp, Partial<Syntax>])[],
  ) {}

  code(sql: string, options?: CodeOptions): Code {
    return new Code(sql, this.syntax, options);
  }

  /** All that a text may run: its bodies too, and its strings if it can execute one. */
  runnable(sql: string): string {
    const { text } = this.code(sql, { opens: ({ kind }) => kind === 'body' });
    return MAY_RUN_STRINGS.test(text) ? this.code(sql, { opens: () => true }).text : text;
  }

  /** For each way to read the text, its statements, without comments, strings and quoted names. */
  readings(sql: string): string[][] {
    return this.#codes(sql).map(split);
  }

  /** A statement's first keyword, in lower case. Empty if that is not certain. */
  firstWord(sql: string): string {
    // Most statements are this one, and each is asked about several times.
    if (sql.startsWith('SELECT ')) return 'select';
    const plain = firstWordOf(sql);
    if (plain) return plain;
    const [word = '', ...others] = this.#codes(sql).map(firstWordOf);
    return others.every((other) => other === word) ? word : '';
  }

  /** What the first statement does to its transaction. */
  controlOf(sql: string): TransactionControl | undefined {
    if (!CONTROL_WORDS.has(this.firstWord(sql))) return undefined;
    const words = FIRST_WORDS.exec(this.#withoutComments(sql))?.slice(1) ?? [];
    return transactionControlOf(words.map((word: string | undefined) => word?.toLowerCase()));
  }

  /** The same for each statement of a text. */
  controlsOf(sql: string): (TransactionControl | undefined)[] {
    if (!sql.includes(';')) return [this.controlOf(sql)];
    const [statements = []] = this.readings(sql);
    // Elsewhere than on PostgreSQL, these words also enclose a block of statements.
    const mayBeBlock = (code: string, index: number) =>
      index > 0 && this.syntax !== POSTGRES_SYNTAX && /^(?:begin|end)$/.test(firstWordOf(code));
    return statements.map((code, index) =>
      mayBeBlock(code, index) ? undefined : this.controlOf(code),
    );
  }

  /** Whether `sql` is this one keyword and nothing else, as TypeORM sends it. */
  isPlain(keyword: 'commit' | 'rollback', sql: string): boolean {
    return this.firstWord(sql) === keyword && /^\s*?\w+[\s;]*?$/.test(this.#withoutComments(sql));
  }

  hasSeveralStatements(sql: string): boolean {
    return sql.includes(';') && this.readings(sql).some(({ length }) => length > 1);
  }

  /** Whether a text may have committed some of its work before it failed. */
  commitsInParts(sql: string): boolean {
    return this.hasSeveralStatements(sql) || MAY_COMMIT_INSIDE.includes(this.firstWord(sql));
  }

  /** Whether a statement's keywords say that it writes. A write inside a function is not seen. */
  isWrite(sql: string): boolean {
    const word = this.firstWord(sql);
    if (!READ.has(word)) return true;
    if (word === 'select' && !sql.includes(';')) return false;
    return this.readings(sql).some((statements) =>
      statements.some((code) => {
        const first = firstWordOf(code);
        return (
          !READ.has(first) || (first !== 'select' && first !== 'show' && WRITE_WORD.test(code))
        );
      }),
    );
  }

  /**
   * Like `isWrite`, and also true for raw SQL that selects into something, or calls a function which
   * is not known to be harmless.
   */
  mayWrite(sql: string, raw: boolean): boolean {
    if (this.isWrite(sql)) return true;
    const test = (code: string) => callsUnknown(code) || /\binto\b/i.test(code);
    return raw && (MAY_HAVE_COMMENT.test(sql) || test(sql)) && this.#codes(sql).some(test);
  }

  /** Whether another statement before this one would change its answer. */
  isAboutLastStatement(sql: string): boolean {
    return ABOUT_LAST_STATEMENT.test(this.#withoutComments(sql));
  }

  takesLocks(sql: string): boolean {
    return this.#mayHave(LOCKING, sql);
  }

  /** Whether a statement visibly leaves state in the database session. */
  leavesState(sql: string): boolean {
    if (!PLAIN.has(this.firstWord(sql))) return true;
    return this.hasSeveralStatements(sql) || this.#mayHave(SESSION_STATE, sql);
  }

  /** A match in a string counts too, since that only errs on the safe side. */
  #mayHave(pattern: RegExp, sql: string): boolean {
    return pattern.test(sql) || (MAY_HAVE_COMMENT.test(sql) && pattern.test(this.code(sql).text));
  }

  #withoutComments(sql: string): string {
    return MAY_HAVE_COMMENT.test(sql) ? this.code(sql).text : sql;
  }

  #codes(sql: string): string[] {
    let syntaxes = [this.syntax];
    for (const [applies, change] of this.others) {
      if (applies.test(sql)) syntaxes = syntaxes.flatMap((each) => [each, { ...each, ...change }]);
    }
    return syntaxes.map((syntax) => new Code(sql, syntax, { hidesNames: true }).text);
  }
}

/** The other reading is that of `standard_conforming_strings = off`. */
export const POSTGRES = new Dialect(POSTGRES_SYNTAX, [[/\\'/, { escapesIn: "'" }]]);

/** The other readings are those of NO_BACKSLASH_ESCAPES, of ANSI_QUOTES, and of an older server. */
export const MYSQL = new Dialect(MYSQL_SYNTAX, [
  [/\\['"]/, { escapesIn: '' }],
  [/\\"/, { escapesIn: "'" }],
  [/\/\*M?!/, { runsComments: false }],
]);

/** SQL Server nests comments, and SQLite and Oracle do not. */
export const STANDARD = new Dialect(STANDARD_SYNTAX, [[/\/\*/, { nestsComments: true }]]);
