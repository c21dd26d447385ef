export function identifier(...parts: (string | undefined)[]): string {
  return parts
    .filter((part) => part !== undefined)
    .map((part) => `\`${part.replaceAll('`', '``')}\``)
    .join('.');
}

/** Quotes text. Text with a backslash is sent as hex, because its meaning depends on `sql_mode`. */
export function literal(text: string): string {
  if (text.includes('\\')) return `_utf8mb4 X'${Buffer.from(text).toString('hex')}'`;
  return `'${text.replaceAll("'", "''")}'`;
}
