import { createHash } from 'node:crypto';

/** A short, stable name for some parts. Names made with it are stored: it can never change. */
export function digest(...parts: unknown[]): string {
  return createHash('sha256').update(JSON.stringify(parts)).digest('hex').slice(0, 16);
}
