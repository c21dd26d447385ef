// Pipes rows from one PostgreSQL connection to another with COPY, if pg-copy-streams is installed.

import type { Readable, Writable } from 'node:stream';
import type * as pg from 'pg';
import { loadOptional } from '../../load-driver';
import { submit } from './submit';

const LINE_FEED = 10;

interface CopyStreams {
  to(text: string): Readable & pg.Submittable;
  from(text: string): Writable & pg.Submittable;
}

export function loadCopyStreams(): CopyStreams | undefined {
  return loadOptional<CopyStreams>('pg-copy-streams');
}

/** After a failure, both connections are in the middle of a COPY, and must be closed. */
export function pipeRows(
  streams: CopyStreams,
  from: { client: pg.Client; query: string },
  to: { client: pg.Client; table: string },
  onRows: (count: number) => void,
): Promise<void> {
  const output = submit(from.client, 'COPY TO', streams.to(`COPY (${from.query}) TO STDOUT`));
  const input = submit(to.client, 'COPY FROM', streams.from(`COPY ${to.table} FROM STDIN`));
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
