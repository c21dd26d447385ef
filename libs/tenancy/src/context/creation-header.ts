// The X-Tenant-Creation header, which says which of the tenants that have had an id is meant. It
// can cause work to be refused, and never grants anything.

import type { TenantSnapshot } from '../tenants/tenant-snapshot';
import { hasMac, mac } from './signature';

export const CREATION_HEADER = 'x-tenant-creation';

// v1.<creation>.<time in Unix ms>, and beside a signature also .<MAC>
const FORMAT = /^(v1\.([\w-]{11}|)\.(\d{1,15}))(?:\.([\w-]{43}))?$/;

export interface CreationHeader {
  readonly creation: string;
  readonly madeAt: number;
  /** Whether one of the keys made it, for this signature. */
  isSignedWith(keys: readonly string[], signature: string): boolean;
}

/**
 * The header's value. For a tenant that is known to be removed, the time is 0: before any
 * successor.
 */
export function writeCreation(
  snapshot: TenantSnapshot,
  signed?: { key: string; signature: string },
): string {
  const text = `v1.${snapshot.creation}.${snapshot.registry?.sawRemoved(snapshot) ? 0 : Date.now()}`;
  return signed ? `${text}.${mac(signed.key, 'creation', text, signed.signature)}` : text;
}

/** Parses the header. A malformed one is ignored. */
export function readCreation(header: unknown): CreationHeader | undefined {
  const [, text, creation = '', madeAt, given] =
    (typeof header === 'string' && FORMAT.exec(header)) || [];
  if (text === undefined) return undefined;
  return {
    creation,
    madeAt: Number(madeAt),
    isSignedWith: (keys, signature) =>
      given !== undefined && hasMac(keys, given, 'creation', text, signature),
  };
}
