// Ties a JWT to the tenant that it was issued for, by its `aud` claim. `tenantJwtOptions` writes
// the claim, and both it and `authorizeByToken` check it. A token with no such claim is refused.

import { currentContext, missingTenant } from '../context/context';
import { TenancyError } from '../errors';
import { decodeJwtPart } from '../scoping/jwt';
import { isObject } from '../tenants/validation';
import type { Authorize } from './tenant-authorizer';

const PREFIX = 'tenant:';
/** A JWT. The group is its payload. */
const JWT = /[\w-]\.([\w-]+)\.[\w-]/;
/** The transports whose routes may be public. A message or a socket always needs a user. */
const PUBLIC_TRANSPORTS = ['http', 'graphql'];

/** A tenant's `aud`. It includes the creation, so no later tenant with the same id has it. */
function audienceOf(id: string, creation: string | undefined): string {
  return `${PREFIX}${id.toLowerCase()}${creation ? `:${creation}` : ''}`;
}

function currentAudience(): string {
  const context = currentContext();
  if (!context?.snapshot) throw missingTenant(context, 'signed or verified a token');
  return audienceOf(context.snapshot.key, context.snapshot.creation);
}

/** A copy of `options` whose `audience` is, each time that it is read, the current tenant's. */
function withAudience(options: object | undefined, name: string): object {
  if (options && 'audience' in options) {
    throw new TenancyError(
      'OPTIONS_INVALID',
      `tenantJwtOptions() sets ${name}.audience to the tenant. Remove yours, and tell kinds of token apart by issuer or by secret.`,
    );
  }
  return Object.defineProperties(
    { ...options },
    {
      audience: { get: currentAudience, enumerable: true },
      // Nest may serialize a module's options at boot, when there is no tenant.
      toJSON: { value: () => ({ ...options }) },
    },
  );
}

/**
 * Options for `@nestjs/jwt`'s `JwtModule`. Each token that its `JwtService` signs names the current
 * tenant, and `verify` refuses any other tenant's. With no tenant, both throw `TENANT_REQUIRED`.
 *
 * @example
 * ```ts
 * JwtModule.register(tenantJwtOptions({ secret, signOptions: { expiresIn: '15m' } }));
 * ```
 */
export function tenantJwtOptions<const Options extends object = object>(
  options?: Options,
): Options {
  const { signOptions, verifyOptions } = (options ?? {}) as Record<string, object | undefined>;
  return {
    ...(options as Options),
    signOptions: withAudience(signOptions, 'signOptions'),
    verifyOptions: withAudience(verifyOptions, 'verifyOptions'),
  };
}

function audiencesIn(claims: unknown): unknown[] {
  return isObject(claims) ? [claims.aud].flat() : [];
}

/** The tenants that the request's bearer token names. It is unverified, so it can only refuse. */
function presentedAudiences(): unknown[] {
  const request = currentContext()?.requestState.request as
    { headers?: { authorization?: string } } | undefined;
  const claims = decodeJwtPart(JWT.exec(request?.headers?.authorization ?? '')?.[1]);
  return audiencesIn(claims).filter((audience) => String(audience).startsWith(PREFIX));
}

/**
 * An `authorize` that accepts a user whose `aud` is the one that `tenantJwtOptions` gives the
 * tenant's tokens. The guard must put the token's payload, or its `aud`, on `request.user`.
 *
 * With `anonymous: true` (default: false) it also accepts an HTTP or GraphQL request that has no
 * user, as on a log-in route. The app's guards then decide alone which routes are public.
 *
 * @example
 * ```ts
 * TenancyModule.forRoot({ resolvers: [fromHeader()], authorize: authorizeByToken(), tenants });
 * ```
 */
export function authorizeByToken({ anonymous = false }: { anonymous?: boolean } = {}): Authorize {
  return (tenant, { user, executionContext, creation }) => {
    const audience = audienceOf(tenant.id, creation);
    if (user) return audiencesIn(user).includes(audience);
    if (anonymous !== true || !PUBLIC_TRANSPORTS.includes(executionContext.getType())) return false;
    // A guard may have accepted this token, and kept its user somewhere other than `request.user`.
    return presentedAudiences().every((presented) => presented === audience);
  };
}
