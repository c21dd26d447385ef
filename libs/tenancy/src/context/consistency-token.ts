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
      // A position too long for a header travels as "unknown", which means the primary.
      const fits = encoded.length < MAX_LENGTH / MAX_SERVERS - 24;
      return `${server}.${expiresAt.toString(36)}.${fits ? encoded : ''}`;
    });
  return parts.join('~') || undefined;
}

/** A token only ever moves its bearer's reads to the primary, so what is malformed is ignored. */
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
    });
  }
}
