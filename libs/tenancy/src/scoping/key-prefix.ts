import { Logger } from '@nestjs/common';
import type { Context, Owner } from '../context/context';
import type { MaybePromise } from '../maybe-promise';
import { identityOf, type TenantSnapshot } from '../tenants/tenant-snapshot';

/** Starts the name of each room and topic that the library makes for a tenant. */
export const CHANNEL_MARK = '@tenant:';
const NO_ONE = `${CHANNEL_MARK}:`;

/**
 * The prefix of a tenant's cache keys. No id contains `:` or `@`, so prefixes cannot collide. The
 * part after `@` hides a removed tenant's entries from a new tenant with the same id.
 */
export function keyPrefix({ key, creation, record }: TenantSnapshot): string {
  return `tenant:${key}${creation && `@${record.provisioning?.key ?? creation}`}:`;
}

/** The prefix of a tenant's rooms and topics. */
export function channelPrefix(snapshot: TenantSnapshot): string {
  return `${CHANNEL_MARK}${identityOf(snapshot)}:`;
}

/** Whose work this is: that of its own tenant, or else of its socket's. */
export function ownerOf(context: Context | undefined): MaybePromise<Owner> {
  return context?.snapshot ? context : (context?.socketTenant?.() ?? context ?? {});
}

/**
 * The prefix of those whom a broadcast may reach, or undefined for all. Work whose tenant was
 * refused is not work for all: unless its socket names a tenant, it reaches no one.
 */
export function audienceOf(context: Context | undefined): string | undefined {
  const owner = ownerOf(context);
  if (owner instanceof Promise) {
    new Logger('Tenancy').warn(
      "An event reached no one, since its socket's tenant was still being looked up. Sign the user in before handleConnection, in server.use().",
    );
    return NO_ONE;
  }
  return owner.snapshot
    ? channelPrefix(owner.snapshot)
    : (owner.refusal ?? context?.refusal) && NO_ONE;
}
