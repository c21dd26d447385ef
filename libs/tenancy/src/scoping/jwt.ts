// Ties a JWT of @nestjs/jwt to its tenant if the request that signed it had used only that tenant's
// data: its user is then the tenant's own. A central account's log-in uses shared data.

import { type Context, currentContext } from '../context/context';
import { TenancyError } from '../errors';
import { identityOf } from '../tenants/tenant-snapshot';
import { isObject } from '../tenants/validation';
import { around, type Scoping } from './scoping';

/** The groups are the header and the payload. */
const JWTS = /\b(eyJ[\w-]{1,2000})\.([\w-]+)\./g;

interface SignOptions {
  readonly header?: object;
}

interface JwtService {
  readonly options?: { readonly signOptions?: SignOptions };
}

/** The header or payload of a JWT, unverified. It is empty if the text is neither. */
export function decodeJwtPart(part = ''): Record<string, unknown> {
  try {
    const value: unknown = JSON.parse(Buffer.from(part, 'base64url').toString());
    return isObject(value) ? value : {};
  } catch {
    return {};
  }
}

/**
 * Throws if the text has a token that is tied to another tenant. No signature is checked, so a token
 * of the current tenant beside it proves nothing.
 */
export function refuseForeignTokens({ snapshot, requestState }: Context, text: string): void {
  if (!snapshot) return;
  const areOwn = [...text.matchAll(JWTS)].flatMap(([, header, payload]) => {
    const { tenant } = decodeJwtPart(header);
    if (typeof tenant !== 'string' || !tenant.includes('@')) return [];
    const [key, creation] = tenant.split('@');
    if (key !== snapshot.key) return false;
    if (creation === snapshot.creation) return true;
    // A service with a registry of its own has another creation for the same tenant.
    const madeAt = Number(decodeJwtPart(payload).iat) * 1000 || undefined;
    return !snapshot.registry?.predates({ creation, madeAt }, snapshot);
  });
  if (areOwn.includes(false)) {
    throw new TenancyError(
      'TENANT_FORBIDDEN',
      `The token was issued to a user of another tenant. Sign in to "${snapshot.tenant.id}". If all tenants share the app's accounts, set sharedAccounts.`,
    );
  }
  // A token that is signed in exchange for this one is the tenant's too.
  if (areOwn.length > 0) requestState.use('tenant');
}

function check(token: unknown): void {
  const context = currentContext();
  if (context) refuseForeignTokens(context, String(token));
}

export const jwtScoping: Scoping<JwtService> = {
  subject: 'The JwtService',
  matches: (found): found is JwtService => 'signAsync' in found && 'mergeJwtOptions' in found,
  wrap(service) {
    for (const name of ['sign', 'signAsync']) {
      around(service, name, (proceed, ...args: [payload: unknown, options?: SignOptions]) => {
        const [payload, options] = args;
        const { snapshot, requestState } = currentContext() ?? {};
        // Nest takes no options for a payload that is text.
        if (!snapshot || !requestState?.used.onlyTenant || typeof payload === 'string')
          return proceed(...args);
        const own = options?.header ?? service.options?.signOptions?.header;
        const header = { ...own, tenant: identityOf(snapshot) };
        return proceed(payload, { ...options, header });
      });
    }
    // The token's own errors come first, since callers know those.
    around(service, 'verify', (proceed, token, ...rest: unknown[]) => {
      const claims = proceed(token, ...rest);
      check(token);
      return claims;
    });
    around(service, 'verifyAsync', async (proceed, token, ...rest: unknown[]) => {
      const claims = await proceed(token, ...rest);
      check(token);
      return claims;
    });
  },
};
