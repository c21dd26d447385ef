// The consistency token: the log positions of a request's writes, as text that a client sends back.
// Its format is stored by clients, so it stays readable. It can only move reads to the primary.

import type { RequestState } from './request-state';

export const CONSISTENCY_HEADER = 'x-consistency-token';

const MAX_SERVERS = 8;
const MAX_LENGTH = 2_048;
// <server id>.<expiry in ms, base 36>.<position, base64url>, joined by "~": safe in a cookie too.
const PART = /^([\w-]{11})\.([0-9a-z]{1,10})\.([\w-]*)$/;

export function writeToken(requestState: RequestState): string | undefined {
  const now = Date.now();
  const parts = [...(requestState.positions ?? [])]
    .filter(([, { expiresAt }]) => expiresAt > now)
    .slice(-MAX_SERVERS)
    .map(([server, { position, expiresAt }]) => {
      const encoded = Buffer.from(position).toString('base64url');
      // A position that is too long for a header is sent as unknown, which only the primary
      // satisfies.
      const fits = encoded.length < MAX_LENGTH / MAX_SERVERS - 24;
      return `${server}.${expiresAt.toString(36)}.${fits ? encoded : ''}`;
    });
  return parts.join('~') || undefined;
}

/** Adds a token's positions to a request's. A malformed token can do no harm, and is ignored. */
export function readToken(requestState: RequestState, token: unknown): void {
  if (typeof token !== 'string' || token.length > MAX_LENGTH) return;
  for (const part of token.split('~', MAX_SERVERS)) {
    const [, server, expiry = '', position = ''] = PART.exec(part) ?? [];
    const expiresAt = parseInt(expiry, 36);
    if (!server || expiresAt <= (requestState.positions?.get(server)?.expiresAt ?? Date.now()))
      continue;
    requestState.wrote(server, {
      position: Buffer.from(position, 'base64url').toString(),
      expiresAt,
      claimed: true,
    });
  }
}
