// Finds the parts of an SQL text that are not code: comments, strings and quoted names. All that reads
// SQL text starts here, so that it agrees with the server on where each ends. It takes one pass, and
// has no pattern that a text of megabytes could overflow.

/** A `body` is a dollar-quoted string. A `mark` opens or closes a comment that MySQL runs. */
export interface Span {
  readonly kind: 'comment' | 'mark' | 'string' | 'body' | 'name';
  readonly start: number;
  readonly end: number;
  /** The lengths of what opens and what closes it. */
  readonly opening: number;
  readonly closing: number;
}

export interface Syntax {
  /** Matches what opens a span. */
  readonly opening: RegExp;
  readonly lineEnd: RegExp;
  /** The quotes inside which a backslash escapes. */
  readonly escapesIn: string;
  readonly nestsComments: boolean;
  /** A comment that starts with `!` is code. */
  readonly runsComments?: boolean;
  /** A quote inside a string may have lost its escape. */
  readonly isLossy?: boolean;
}

const OUTSIDE_NAME = String.raw`(?<![a-z_\u0080-\uffff][\d$]*?)`;
const DOLLAR_QUOTE = String.raw`\$(?:[a-z_\u0080-\uffff][\w\u0080-\uffff]{0,255})?\$`;

export const POSTGRES_SYNTAX: Syntax = {
  opening: new RegExp(String.raw`--|/\*|['"]|(?=e'|\$)${OUTSIDE_NAME}(?:e'|${DOLLAR_QUOTE})`, 'gi'),
  lineEnd: /[\n\r]/g,
  escapesIn: '',
  nestsComments: true,
};

export const MYSQL_SYNTAX: Syntax = {
  opening: /--(?![!-~\u0080-\uffff])|#|\/\*(?:M?!\d{0,6})?|\*\/|['"`]/g,
  lineEnd: /\n/g,
  escapesIn: `'"`,
  nestsComments: false,
  runsComments: true,
};

/** A routine's body as `information_schema` shows it. */
export const MYSQL_LISTED_SYNTAX: Syntax = {
  ...MYSQL_SYNTAX,
  opening: new RegExp(
    MYSQL_SYNTAX.opening.source.replace("['", String.raw`(?=')(?<![\w$](?<!\b(?:_\w+|[bnx])))'|[`),
    'gi',
  ),
  escapesIn: '',
  isLossy: true,
};

export const STANDARD_SYNTAX: Syntax = {
  opening: /--|\/\*|['"`[]/g,
  lineEnd: /\n/g,
  escapesIn: '',
  nestsComments: false,
};

const COMMENT_MARKS = /\/\*|\*\//g;
const QUOTE_OR_ESCAPE = /\\[^]|['"]/g;
const LOSSY_END = /'(?![\w'])/g;
/** PostgreSQL joins strings that only a line break parts, and the second keeps the first's escapes. */
const CONTINUATION = /[ \t\f]{0,999}(?:--.{0,999})?[\n\r](?:\s|--.{0,999}[\n\r]){0,999}'/y;

function find(pattern: RegExp, text: string, from: number): RegExpExecArray | null {
  pattern.lastIndex = from;
  return pattern.exec(text);
}

/** Each gives the index of what closes a span, or -1. */
function closeComment(text: string, from: number, nests: boolean): number {
  if (!nests) return text.indexOf('*/', from);
  for (let depth = 1, at = from; ;) {
    const mark = find(COMMENT_MARKS, text, at);
    if (!mark) return -1;
    depth += mark[0] === '/*' ? 1 : -1;
    if (depth === 0) return mark.index;
    at = mark.index + 2;
  }
}

function closeQuote(text: string, from: number, quote: string, escapes: boolean): number {
  for (let at = from; ;) {
    const found = escapes
      ? (find(QUOTE_OR_ESCAPE, text, at)?.index ?? -1)
      : text.indexOf(quote, at);
    if (found < 0 || (text[found] === quote && text[found + 1] !== quote)) return found;
    at = found + (text[found] === quote || text[found] === '\\' ? 2 : 1);
  }
}

function closeEscapeString(text: string, from: number): number {
  for (let at = from; ;) {
    const found = closeQuote(text, at, "'", true);
    const next = found < 0 ? null : find(CONTINUATION, text, found + 1);
    if (!next) return found;
    at = next.index + next[0].length;
  }
}

function close(
  text: string,
  opening: string,
  from: number,
  syntax: Syntax,
): [Span['kind'], number, number] {
  switch (opening[0]) {
    case '-':
    case '#':
      return ['comment', find(syntax.lineEnd, text, from)?.index ?? -1, 0];
    case '/':
    case '*':
      if (opening === '*/' || (opening !== '/*' && syntax.runsComments)) return ['mark', from, 0];
      return ['comment', closeComment(text, from, syntax.nestsComments), 2];
    case '$':
      return ['body', text.indexOf(opening, from), opening.length];
    case 'e':
    case 'E':
      return ['string', closeEscapeString(text, from), 1];
    case "'":
      if (syntax.isLossy) return ['string', find(LOSSY_END, text, from)?.index ?? -1, 1];
      return ['string', closeQuote(text, from, "'", syntax.escapesIn.includes("'")), 1];
    default: {
      // On MySQL, "x" is a string, or under ANSI_QUOTES a name.
      const quote = opening === '[' ? ']' : opening;
      return ['name', closeQuote(text, from, quote, syntax.escapesIn.includes(quote)), 1];
    }
  }
}

/** One that is not closed runs to the end of the text. */
export function* spansOf(text: string, syntax: Syntax): Generator<Span> {
  let isInMarks = false;
  for (let at = 0, match; (match = find(syntax.opening, text, at));) {
    const { 0: opening, index: start } = match;
    at = start + 1;
    if (opening === '*/' && !isInMarks) continue;
    const [kind, closed, closing] = close(text, opening, start + opening.length, syntax);
    if (kind === 'mark') isInMarks = opening !== '*/';
    at = closed < 0 ? text.length : closed + closing;
    yield { kind, start, end: at, opening: opening.length, closing: closed < 0 ? 0 : closing };
  }
}
