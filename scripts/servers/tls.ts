import { chmodSync } from 'node:fs';
import type { Sandbox } from './sandbox';

/** A server's certificate and its key, in PEM. */
export interface Tls {
  cert: string;
  key: string;
}

export function writeTls(sandbox: Sandbox, { cert, key }: Tls): [cert: string, key: string] {
  const keyFile = sandbox.write('tls.key', [key]);
  // PostgreSQL refuses a key that others can read.
  chmodSync(keyFile, 0o600);
  return [sandbox.write('tls.crt', [cert]), keyFile];
}
