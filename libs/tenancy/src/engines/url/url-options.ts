// The types that the URL parsers share: the options that they return, and the error they throw.

import { defined } from '../../defined';

export type UrlAddress = {
  host?: string;
  port?: number;
  /** In place of `host` and `port`, where a URL lists several. */
  hosts?: Pick<UrlAddress, 'host' | 'port'>[];
  username?: string;
  password?: string;
  database?: string;
};

/** Discrete TypeORM options, holding only what a URL states. */
export type UrlOptions = UrlAddress & {
  socketPath?: string;
  schema?: string;
  extra?: Record<string, unknown>;
} & Record<string, unknown>;

/** An error in a URL. Its message follows the option's path, and must not quote a value. */
export class UrlProblem extends Error {}

/** Like `defined`, for a group of options that is left out when empty. */
export function statedGroup<T extends object>(options: T): T | undefined {
  const group = defined(options);
  return Object.keys(group).length > 0 ? group : undefined;
}
