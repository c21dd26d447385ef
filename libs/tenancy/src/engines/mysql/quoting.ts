export function identifier(...parts: (string | undefined)[]): string {
  return parts
    .filter((part) => part !== undefined)
    .map((part) => `\`${part.replaceAll('`', '``')}\``)
    .join('.');
}

/** A backslash means different things by `sql_mode`, so text that holds one goes as hex. */
export function literal(text: string): string {
  if (text.includes('\\')) return `_utf8mb4 X'${Buffer.from(text).toString('hex')}'`;
  return `'${text.replaceAll("'", "''")}'`;
}
