// Carries the tenant between services in headers, the same way over HTTP, messages and jobs. Only a
// trusted tenant is signed, and only a valid signature makes a received one trusted.

import { TenancyError } from '../errors';
import type { Provenance } from '../tenants/creation';
import { keyOfId } from '../tenants/tenant-id';
import { CONSISTENCY_HEADER, readToken, writeToken } from './consistency-token';
import { currentContext } from './context';
import { CREATION_HEADER, readCreation, writeCreation } from './creation-header';
import type { RequestState } from './request-state';
import { expiryOf, sign, type SignatureKind, verify } from './signature';

export const TENANT_HEADER = 'x-tenant-id';
export const SIGNATURE_HEADER = 'x-tenant-signature';
export const CARRIED_HEADERS = [
  TENANT_HEADER,
  SIGNATURE_HEADER,
  CREATION_HEADER,
  CONSISTENCY_HEADER,
] as const;

export function isCarried(name: string): boolean {
  return (CARRIED_HEADERS as readonly string[]).includes(name.toLowerCase());
}

/** The module's `signing` option. */
export interface SigningOptions {
  /** Shared secrets of 32 characters or more. The first signs, and any of them verifies. */
  keys: readonly string[];
  /** Refuses a tenant that comes with no valid signature. Default: false. */
  required?: boolean;
}

/** Where the headers of `TenantCarrier.headers()` are going. */
export interface Destination {
  /** Whom the signature is for: the receiver's `service`, or a topic or queue. */
  audience: string;
  /** How long the signature holds. Default: 60,000. */
  ttlMs?: number;
  /** A signature for a `'message'` opens no HTTP route and no socket. Default: `'request'`. */
  kind?: 'request' | 'message';
}

/** Headers by lower-case name. */
export type CarriedHeaders = Readonly<Record<string, unknown>>;

/** The receiver of some headers. Its last two fields date work that has no creation header. */
export interface Receiver {
  readonly audience: string;
  readonly kind: SignatureKind;
  /** When the broker stored the message or job, in Unix ms. */
  readonly storedAt?: number;
  /** How long signatures usually hold on this transport. */
  readonly ttlMs?: number;
}

export interface Carried {
  /** The key of the tenant that a signature vouches for. */
  readonly signed: string | undefined;
  readonly provenance: Provenance | undefined;
}

const DEFAULT_TTL_MS = 60_000;
const MAX_TTL_MS = 100 * 366 * 86_400_000;
/** An expiry is rounded up to a whole second. */
const ROUNDING_MS = 1_000;

/** What the headers say of the tenant that they were made for. No signature is checked. */
export function provenanceOf(
  headers: CarriedHeaders,
  { storedAt, ttlMs = DEFAULT_TTL_MS }: Pick<Receiver, 'storedAt' | 'ttlMs'>,
): Provenance | undefined {
  const stated = readCreation(headers[CREATION_HEADER]);
  if (stated) return stated;
  const expiry = expiryOf(headers[SIGNATURE_HEADER]);
  if (storedAt === undefined && expiry === undefined) return undefined;
  // Work that was stored in the same millisecond as a tenant was created is from its seed hook.
  return {
    madeAt: storedAt && storedAt + 1,
    probablyMadeAt: expiry && expiry - ttlMs - ROUNDING_MS,
  };
}

/**
 * Writes the current tenant to headers, for a transport that has no integration.
 *
 * @example
 * ```ts
 * await fetch(url, { headers: carrier.headers({ audience: 'billing' }) });
 * ```
 */
export class TenantCarrier {
  readonly #signing: SigningOptions | undefined;

  /** @internal */
  constructor(signing: SigningOptions | undefined) {
    this.#signing = signing;
  }

  /** The headers that take the current tenant, and its consistency token, to another service. */
  headers({
    audience,
    ttlMs = DEFAULT_TTL_MS,
    kind = 'request',
  }: Destination): Record<string, string> {
    if (kind !== 'request' && kind !== 'message') {
      throw new TenancyError(
        'OPTIONS_INVALID',
        "TenantCarrier.headers(): kind must be 'request' or 'message'.",
      );
    }
    if (typeof audience !== 'string' || audience === '' || !(ttlMs > 0 && ttlMs <= MAX_TTL_MS)) {
      throw new TenancyError(
        'OPTIONS_INVALID',
        "TenantCarrier.headers() needs the receiver's name as audience, and a ttlMs above 0 and up to 100 years.",
      );
    }
    const context = currentContext();
    const headers: Record<string, string> =
      kind === 'message' ? { ...context?.requestState.trace } : {};
    const token = context && writeToken(context.requestState);
    if (token) headers[CONSISTENCY_HEADER] = token;
    if (!context?.snapshot) return headers;
    const { snapshot } = context;
    context.requestState.use('tenant');
    headers[TENANT_HEADER] = snapshot.tenant.id;
    // A signature vouches for the tenant, so a tenant that is not authorized gets none.
    const key = context.trusted ? this.#signing?.keys[0] : undefined;
    const signed = key && {
      key,
      signature: sign(key, { tenant: snapshot.key, audience, kind }, ttlMs),
    };
    if (signed) headers[SIGNATURE_HEADER] = signed.signature;
    if (kind === 'message' || snapshot.creation || snapshot.registry?.sawRemoved(snapshot))
      headers[CREATION_HEADER] = writeCreation(snapshot, signed || undefined);
    return headers;
  }

  /** @internal */
  get signatureRequired(): boolean {
    return this.#signing?.required === true;
  }

  /**
   * Reads the headers, and puts their consistency token in `requestState`. Throws for a signature
   * that does not hold.
   * @internal
   */
  read(headers: CarriedHeaders, receiver: Receiver, requestState: RequestState): Carried {
    readToken(requestState, headers[CONSISTENCY_HEADER]);
    const signature = headers[SIGNATURE_HEADER];
    if (!this.#signing || signature === undefined)
      return { signed: undefined, provenance: provenanceOf(headers, receiver) };
    const { keys } = this.#signing;
    const tenant = keyOfId(headers[TENANT_HEADER]);
    const stated = readCreation(headers[CREATION_HEADER]);
    const isSigned =
      typeof signature === 'string' && stated?.isSignedWith(keys, signature) === true;
    verify(keys, signature, { tenant, ...receiver }, isSigned);
    // A creation header that the signer did not make counts as none.
    const provenance = isSigned
      ? stated
      : provenanceOf({ [SIGNATURE_HEADER]: signature }, receiver);
    return { signed: tenant, provenance };
  }
}
