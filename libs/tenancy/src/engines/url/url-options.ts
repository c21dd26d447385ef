import { defined } from '../../defined';

export type UrlAddress = {
  host?: string;
  port?: number;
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

/** Its message continues a sentence that starts with the option's path, and holds no value. */
export class UrlProblem extends Error {}

/** Like `defined`, for a group of options that is left out when empty. */
export function statedGroup<T extends object>(options: T): T | undefined {
  const group = defined(options);
  return Object.keys(group).length > 0 ? group : undefined;
}
