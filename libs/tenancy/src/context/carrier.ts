import { createHmac, timingSafeEqual } from 'node:crypto';
import { TenancyError } from '../errors';
import { tenantKey } from '../tenants/tenant-id';
import { CONSISTENCY_HEADER, readToken, writeToken } from './consistency-token';
import { currentRoute } from './route';
import type { UnitOfWork } from './unit-of-work';

export const TENANT_HEADER = 'x-tenant-id';
const SIGNATURE_HEADER = 'x-tenant-signature';
export const CARRIED_HEADERS = [TENANT_HEADER, SIGNATURE_HEADER, CONSISTENCY_HEADER] as const;

export function isCarried(name: string): boolean {
  return (CARRIED_HEADERS as readonly string[]).includes(name.toLowerCase());
}

export interface SigningOptions {
  /** Shared secrets of 32 characters or more. The first signs, and any of them verifies. */
  keys: readonly string[];
  /** Refuses a tenant that comes with no valid signature. Default: false. */
  required?: boolean;
}

export interface Destination {
  /** Whom the signature is for: the receiver's `service`, or a topic or queue. */
  audience: string;
  /** How long the signature holds. Default: 60,000. */
  ttlMs?: number;
}

/** Headers by lower-case name. */
export type CarriedHeaders = Readonly<Record<string, unknown>>;

const MAX_TTL_MS = 100 * 366 * 86_400_000;
const SIGNATURE = /^v1\.(\d{1,13})\.([\w-]{43})$/;

function mac(key: string, tenant: string, audience: string, expires: string): string {
  return createHmac('sha256', key)
    .update(`v1\n${tenant}\n${audience}\n${expires}`)
    .digest('base64url');
}

/** Writes the current tenant to headers and reads it back, for every transport alike. */
export class TenantCarrier {
  readonly #signing: SigningOptions | undefined;

  /** @internal */
  constructor(signing: SigningOptions | undefined) {
    this.#signing = signing;
  }

  /** The headers that take the current tenant, and this unit's writes, to another service. */
  headers({ audience, ttlMs = 60_000 }: Destination): Record<string, string> {
    if (typeof audience !== 'string' || audience === '' || !(ttlMs > 0 && ttlMs <= MAX_TTL_MS)) {
      throw new TenancyError(
        'OPTIONS_INVALID',
        "TenantCarrier.headers() needs the receiver's name as audience, and a ttlMs above 0 and up to 100 years.",
      );
    }
    const route = currentRoute();
    const headers: Record<string, string> = {};
    const token = route && writeToken(route.unit);
    if (token) headers[CONSISTENCY_HEADER] = token;
    if (!route?.entry) return headers;
    headers[TENANT_HEADER] = route.entry.tenant.id;
    const [key] = this.#signing?.keys ?? [];
    // A signature vouches for the tenant, so a client's mere claim gets none.
    if (key && route.trusted) {
      const expires = String(Math.ceil((Date.now() + ttlMs) / 1000));
      headers[SIGNATURE_HEADER] = `v1.${expires}.${mac(key, route.entry.key, audience, expires)}`;
    }
    return headers;
  }

  /** @internal */
  get signatureRequired(): boolean {
    return this.#signing?.required === true;
  }

  /**
   * Takes in the consistency token, and returns the key of the tenant that a signature vouches for.
   * Throws for a signature that does not hold.
   * @internal
   */
  read(headers: CarriedHeaders, audience: string, unit: UnitOfWork): string | undefined {
    readToken(unit, headers[CONSISTENCY_HEADER]);
    const signature = headers[SIGNATURE_HEADER];
    if (!this.#signing || signature === undefined) return undefined;
    const tenant = tenantKey(headers[TENANT_HEADER]);
    const [, expires = '', given = ''] =
      (typeof signature === 'string' && SIGNATURE.exec(signature)) || [];
    const matches = (key: string) =>
      timingSafeEqual(Buffer.from(mac(key, tenant, audience, expires)), Buffer.from(given));
    if (!given || !this.#signing.keys.some(matches)) {
      throw new TenancyError(
        'TENANT_FORBIDDEN',
        `The tenant's signature does not hold for the audience ${JSON.stringify(audience)}. Sign with a shared key, for that audience.`,
      );
    }
    if (Number(expires) * 1000 >= Date.now()) return tenant;
    throw new TenancyError(
      'TENANT_FORBIDDEN',
      "The tenant's signature has expired. Check the clocks, or give it a longer life.",
    );
  }
}
