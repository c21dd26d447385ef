// Pipes rows from one PostgreSQL connection to another with COPY, if pg-copy-streams is installed.

import { createRequire } from 'node:module';
import { join } from 'node:path';
import type { Readable, Writable } from 'node:stream';
import type * as pg from 'pg';

const PACKAGE = 'pg-copy-streams';
const LINE_FEED = 10;

interface CopyStreams {
  to(text: string): Readable & pg.Submittable;
  from(text: string): Writable & pg.Submittable;
}

/** Loads it in a way that bundlers do not follow, so an app without it still builds. */
export function loadCopyStreams(): CopyStreams | undefined {
  const here = typeof __filename === 'string' ? [__filename] : [];
  for (const file of [...here, join(process.cwd(), 'package.json')]) {
    try {
      return createRequire(file)(PACKAGE) as CopyStreams;
    } catch {
      // The app's own folder may have it, or rows go as plain statements.
    }
  }
  return undefined;
}

/** After a failure, both connections are in the middle of a COPY, and must be closed. */
export function pipeRows(
  streams: CopyStreams,
  from: { client: pg.Client; query: string },
  to: { client: pg.Client; table: string },
  onRows: (count: number) => void,
): Promise<void> {
  const output = from.client.query(streams.to(`COPY (${from.query}) TO STDOUT`));
  const input = to.client.query(streams.from(`COPY ${to.table} FROM STDIN`));
  // Not `pipeline`, which destroys both streams. One whose socket has gone then throws.
  return new Promise((resolve, reject) => {
    const fail = (error: Error): void => {
      output.unpipe(input).pause();
      reject(error);
    };
    output.on('error', fail).pipe(input).on('error', fail).on('finish', resolve);
    output.on('data', (chunk: Buffer) => {
      let count = 0;
      for (let at = chunk.indexOf(LINE_FEED); at >= 0; at = chunk.indexOf(LINE_FEED, at + 1))
        count++;
      try {
        onRows(count);
      } catch (error) {
        fail(error as Error);
      }
    });
  });
}
