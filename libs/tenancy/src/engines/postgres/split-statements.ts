// Splits a PostgreSQL text into its statements, in one pass whatever the text holds. Comments,
// strings and quoted names come out as a space, so only code is left.

const TOKEN =
  /--|\/\*|(?<![\w$\u0080-\uffff])(?:e'|\$(?:[a-z_\u0080-\uffff][\w\u0080-\uffff]*)?\$|begin\b|atomic\b|end\b)|['";]/gi;
const IN_COMMENT = /\/\*|\*\//g;
const IN_ESCAPE_STRING = /\\[^]|''?/g;

/** The index after the comment, string or quoted name that `opening` has begun. */
function endOf(text: string, opening: string, from: number): number {
  if (opening === '/*' || opening === "e'" || opening === "E'") {
    const pattern = opening === '/*' ? IN_COMMENT : IN_ESCAPE_STRING;
    pattern.lastIndex = from;
    // Comments nest.
    for (let depth = 1; depth > 0;) {
      const [found] = pattern.exec(text) ?? [];
      if (!found) return text.length;
      if (found === '/*') depth++;
      else if (found === '*/' || found === "'") depth--;
    }
    return pattern.lastIndex;
  }
  const closing = opening === '--' ? '\n' : opening;
  const at = text.indexOf(closing, from);
  return at < 0 ? text.length : at + closing.length;
}

export function splitStatements(text: string): string[] {
  const statements: string[] = [];
  let code = '';
  let read = 0;
  /** The last token, if only blanks and comments have followed it. */
  let previous = '';
  /** In the body of a function that is written BEGIN ATOMIC ... END. */
  let inBody = false;
  for (;;) {
    TOKEN.lastIndex = read;
    const match = TOKEN.exec(text);
    const between = text.slice(read, match?.index);
    code += between;
    if (!match) return [...statements, code].filter((statement) => statement.trim() !== '');
    if (between.trim()) previous = '';
    read = TOKEN.lastIndex;
    const token = match[0].toLowerCase();
    if (token === ';' && !inBody) {
      statements.push(code);
      code = '';
    } else if (/^(?:;|begin|atomic|end)$/.test(token)) {
      if (token === 'atomic') inBody ||= previous === 'begin';
      else if (token === 'end' && (previous === ';' || previous === 'atomic')) inBody = false;
      code += match[0];
    } else {
      read = endOf(text, match[0], read);
      code += ' ';
    }
    if (token !== '--' && token !== '/*') previous = token;
  }
}
