// What every CLI command is given and returns, and the exit codes.

import type { Runtime } from '../module/runtime';
import type { Terminal } from './terminal';

export const EXIT = Object.freeze({ ok: 0, failed: 1, usage: 2, pending: 3 });

export interface Outcome {
  /** What `--json` prints. */
  data: unknown;
  text: string;
  exitCode?: number;
}

export interface CommandContext<Options> {
  runtime: Runtime;
  terminal: Terminal;
  options: Options;
  /** The command's argument, which for most is a tenant's id. */
  id: string;
}

export type Action<Options = object> = (context: CommandContext<Options>) => Promise<Outcome>;
