// A batch: the caller's statement, and the extra ones that share its round trip, such as the binding.
// All before one Sync message is one implicit transaction, so a local setting that is sent ahead of
// a statement applies to it, and is gone afterwards.

import type { ExtraStatement, ExtraStatements } from './extra-statements';
import type { PreparedStatement, PreparedStatements } from './prepared-statements';

export interface ParseMessage {
  text: string;
  name?: string;
}

export interface BindMessage {
  statement?: string;
  values?: unknown[];
  /** pg's encoder. It throws for a value that it cannot encode. */
  valueMapper?: (value: unknown) => unknown;
}

/** The methods of pg's `Connection` that write the protocol's messages. */
export interface Protocol {
  query(text: string): void;
  parse(message: ParseMessage): void;
  bind(message: BindMessage): void;
  describe(message: object): void;
  execute(message: object): void;
  close(message: { type: 'S'; name: string }): void;
  flush(): void;
  sync(): void;
}

export class Batch {
  /** How many of the statements the server has finished. */
  finished = 0;
  /** How many of them it has given their values. */
  bound = 0;
  /** Whether the server has answered with an error, or has said that it is ready. */
  isAnswered = false;
  /** Whether it prepared a statement for the first time. */
  preparedNew = false;
  /** Whether each statement, in the order sent, was prepared earlier. */
  readonly #reused: boolean[] = [];

  constructor(
    private readonly protocol: Protocol,
    readonly extra: ExtraStatements,
    private readonly prepared: PreparedStatements | undefined,
  ) {}

  /** Whether what the server sends now is about the caller's statement. */
  get isAtCallers(): boolean {
    const { before, after } = this.extra;
    return after.length > 0 ? this.finished === before.length : this.finished >= before.length;
  }

  /** The extra statement that the server is at. */
  get current(): ExtraStatement | undefined {
    const { before, after } = this.extra;
    return before[this.finished] ?? after[this.finished - before.length - 1];
  }

  /** Whether only the read of the log position is left. */
  get hasCommitted(): boolean {
    const { before, after, endsWithPosition = false } = this.extra;
    return endsWithPosition && this.finished >= before.length + after.length;
  }

  /** After an error: whether the server refused a statement that was prepared earlier, before it ran. */
  get failedOnReuse(): boolean {
    return this.bound === this.finished && this.#reused[this.bound] === true;
  }

  writeText(text: string): void {
    const { before, after } = this.extra;
    // The line break ends a comment that the caller's text may end in.
    this.protocol.query([...before, { text }, ...after].map((each) => each.text).join('\n;'));
  }

  /** @param parse Absent if pg has prepared the statement under the name that `bind` gives. */
  writeMessages(parse: ParseMessage | undefined, bind: BindMessage, own?: PreparedStatement): void {
    const { protocol, extra } = this;
    // These go first, since the server skips whatever follows an error.
    this.prepared?.closeDropped((name) => protocol.close({ type: 'S', name }));
    for (const statement of extra.before) this.#writeExtra(statement);
    if (parse) this.#parse(parse, own);
    else this.#reused.push(false);
    protocol.bind(own ? { ...bind, statement: own.name } : bind);
    protocol.describe({ type: 'P' });
    protocol.execute({});
    for (const statement of extra.after) this.#writeExtra(statement);
    if (extra.holdsSync) protocol.flush();
    else protocol.sync();
  }

  /** Counts a statement that the server has finished. */
  advance(): void {
    const { before, after, holdsSync } = this.extra;
    if (++this.finished > before.length + after.length && holdsSync) this.protocol.sync();
  }

  #writeExtra({ text, values }: ExtraStatement): void {
    const statement = this.prepared?.own(text);
    this.#parse({ text }, statement);
    this.protocol.bind({ values, statement: statement?.name });
    this.protocol.execute({});
  }

  /** Sends Parse, unless the statement was prepared earlier. */
  #parse(message: ParseMessage, statement: PreparedStatement | undefined): void {
    this.#reused.push(statement?.isParsed === true);
    if (!statement) return this.protocol.parse(message);
    if (statement.isParsed) return;
    this.preparedNew = statement.isParsed = true;
    // The server may still have one of that name. If not, closing it is no error.
    this.protocol.close({ type: 'S', name: statement.name });
    this.protocol.parse({ text: message.text, name: statement.name });
  }
}
