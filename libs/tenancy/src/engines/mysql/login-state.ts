// What a log-in gives a MySQL or MariaDB session, and a reset takes away again: the server's
// `init_connect`, and the mode that the driver's IGNORE_SPACE flag adds.

import { literal } from './quoting';
import { tokensOf } from './sql-tokens';

type Send = (sql: string) => Promise<(string | null)[][]>;

const VARIABLES = {
  mariadb: { readOnly: 'tx_read_only', timeout: 'max_statement_time' },
  mysql: { readOnly: 'transaction_read_only', timeout: 'max_execution_time' },
};
/** The server does not run `init_connect` for an account with such a grant. */
const IS_EXEMPT = /^GRANT [^`']*\b(?:ALL PRIVILEGES|SUPER|CONNECTION.ADMIN)\b[^`']* ON \*\.\* /;

export class LoginState {
  /** The statements of `init_connect`, if the server has run them. */
  initConnect: string[] = [];
  #flavour: keyof typeof VARIABLES = 'mysql';
  #mode = 'DEFAULT';
  #readOnly = 'DEFAULT';
  #timeout = 'DEFAULT';

  async read(send: Send, flavour: keyof typeof VARIABLES): Promise<void> {
    const { readOnly, timeout } = VARIABLES[(this.#flavour = flavour)];
    const own = (name: string) =>
      `IF(@@session.${name} = @@global.${name}, 'DEFAULT', @@session.${name} + 0)`;
    const [[init, mode, ...values] = []] = await send(
      `SELECT @@global.init_connect, @@session.sql_mode, ${own(readOnly)}, ${own(timeout)}`,
    );
    this.#mode = literal(mode ?? '');
    [this.#readOnly = 'DEFAULT', this.#timeout = 'DEFAULT'] = values.map(String);
    if (!init || (await send('SHOW GRANTS')).some(([grant]) => IS_EXEMPT.test(grant ?? ''))) return;
    const ends = tokensOf(init).flatMap(({ text, start }) => (text === ';' ? [start] : []));
    this.initConnect = [-1, ...ends]
      .map((after, index) => init.slice(after + 1, ends[index]))
      .filter((statement) => tokensOf(statement).length > 0);
  }

  /** The assignments of a binding. What it does not ask for is as it was after the log-in. */
  assignments(readOnly: boolean, timeoutMs: string | undefined): string {
    const names = VARIABLES[this.#flavour];
    const timeout = Number(timeoutMs) / (this.#flavour === 'mariadb' ? 1000 : 1) || this.#timeout;
    return `SESSION ${names.readOnly} = ${readOnly ? 1 : this.#readOnly}, SESSION ${names.timeout} = ${timeout}`;
  }

  get modeAssignment(): string {
    return `SESSION sql_mode = ${this.#mode}`;
  }
}
