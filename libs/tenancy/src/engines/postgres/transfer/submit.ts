// Gives pg a query object of its own kind, such as a COPY stream, past a tracing agent that copies it.
// A copy has no methods of its class, so pg would run its text as a plain query.

import type * as pg from 'pg';
import { TenancyError } from '../../../errors';

type Handlers = Record<string, ((...args: unknown[]) => unknown) | undefined>;

const ENDS = ['handleError', 'handleReadyForQuery'];
const METHODS = [
  ...['submit', 'handleRowDescription', 'handleDataRow', 'handleCommandComplete'],
  ...['handleEmptyQuery', 'handleCopyInResponse', 'handleCopyData', ...ENDS],
];

/** @param label What an agent shows as the statement, whose text may hold a tenant's values. */
export function submit<T extends pg.Submittable>(client: pg.Client, label: string, query: T): T {
  const methods = METHODS.map((name) => {
    function method(this: Handlers, ...args: unknown[]): unknown {
      const result = (query as unknown as Handlers)[name]?.(...args);
      // An agent ends its span there, and pg its time-out.
      if (ENDS.includes(name)) this.callback?.(name === 'handleError' ? args[0] : undefined);
      return result;
    }
    return [name, method] as const;
  });
  const plain = { ...Object.fromEntries(methods), text: label, callback: () => undefined };
  const queued: unknown = client.query(plain as unknown as pg.Submittable);
  if (!(queued instanceof Promise)) return query;
  queued.catch(() => undefined);
  throw new TenancyError(
    'ISOLATION_UNSAFE',
    "Code that wraps pg's client.query() does not pass query objects on, so no rows can be copied. Run this without that wrapper.",
  );
}
