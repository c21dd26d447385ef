// Patterns for the names in SQL text, for code that reads a migration's statements or a trigger's
// body, once the lexer has taken comments and data out. They serve every engine, so a name may be in double quotes or in backticks.
// Use them without the `u` flag, with which a text of megabytes overflows the stack.

export const QUOTED_NAME = '"[^"]*(?:""[^"]*)*"|`[^`]*(?:``[^`]*)*`';
export const NAME = String.raw`(?:${QUOTED_NAME}|[\w$\u0080-\uffff]+)`;

/** A name with an optional schema before it. The pattern captures the last part. */
export const TABLE_NAME = String.raw`(?:${NAME}\s*\.\s*)?(${NAME})`;

/** The start of an ALTER TABLE. The pattern captures the table's name. */
export const ALTER_TABLE = String.raw`\balter\s+(?:online\s+|ignore\s+)*table\s+(?:if\s+exists\s+)?(?:only\s+)?${TABLE_NAME}`;

/** A name without its quotes. */
export function unquoted(name: string): string {
  const [quote = ''] = /^["`]/.exec(name) ?? [];
  return quote ? name.slice(1, -1).replaceAll(quote + quote, quote) : name;
}

/**
 * Whether a name in SQL text means this object. Without quotes, its case does not count.
 * @param ignoresCase It does not count with quotes either.
 */
export function means(name: string, object: string, ignoresCase = false): boolean {
  const bare = unquoted(name);
  return bare === object || (ignoresCase ? bare : name).toLowerCase() === object.toLowerCase();
}

/** The groups of each match of a pattern, which ignores case. */
export function captures(pattern: string, text: string): string[][] {
  return [...text.matchAll(new RegExp(pattern, 'gi'))].map((match) => match.slice(1));
}

/**
 * The columns that a text's ALTER TABLE statements name in one kind of clause.
 * @param clause A pattern whose first group is the column.
 */
export function alteredColumns(text: string, clause: string): { table: string; column: string }[] {
  return captures(`${ALTER_TABLE}([^;]*)`, text).flatMap(([table = '', clauses = '']) =>
    captures(clause, clauses).map(([column = '']) => ({ table, column })),
  );
}

/** The clause that drops a column, for `alteredColumns`. */
export const DROP_COLUMN = String.raw`(?=drop)(?<!\balter\s+(?:column\s+)?${NAME}\s+)\bdrop\s+(?!(?:index|key|constraint|foreign|primary|check|partition)\b)(?:column\s+)?(?:if\s+exists\s+)?(${NAME})`;

/** The column that each parameter is for, in an INSERT or a DELETE of TypeORM's query builder. */
export function parameterColumns(text: string): string[] {
  const [, list = '', values = ''] = /\((.*?)\) VALUES \((.*)\)/s.exec(text) ?? [];
  const columns = list
    ? list.split(', ').filter((_, index) => values.split(', ')[index] !== 'DEFAULT')
    : captures(String.raw`(${QUOTED_NAME}) = [$?]`, text).flat();
  return columns.map(unquoted);
}
