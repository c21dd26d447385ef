// Asks the server which role a login is, for admin sessions. A pooler or a proxy may take a login
// such as `app.project`, so no grant or policy rests on the name in a URL.

import { Logger } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import type { Sql } from '../engines/administration';
import type { Endpoint } from '../engines/endpoint';
import { describeError } from '../errors';
import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import { withDirectSession } from './direct-session';

const UNANSWERED_LIFETIME_MS = 30_000;

const known = new WeakMap<NamedDataSource, LRUCache<string, { role: string | undefined }>>();

/** Runs statements with an endpoint's login, outside the app's pools. It needs no grant. */
export function sqlAs(pinned: Pinned, endpoint: Endpoint): Sql {
  const { engine, placements } = pinned.source;
  const database = engine.naming.sharedPoolDatabase(endpoint.options.database);
  const apart = placements.endpoints.variant(endpoint, 'admin', database);
  return (text, values) =>
    withDirectSession(pinned, { endpoint: apart, role: 'admin' }, (sql) => sql(text, values));
}

/** The role of an endpoint's login, as a GRANT names it. */
export function askRole(pinned: Pinned, endpoint: Endpoint): Promise<string | undefined> {
  return pinned.source.engine.administration.roleOf(sqlAs(pinned, endpoint));
}

/**
 * The role that needs grants for an endpoint. It is nothing for the admin's own login.
 * A migration job may be unable to log in there, and then goes by the login's name.
 */
export async function granteeOf(
  pinned: Pinned,
  endpoint: Endpoint | undefined,
): Promise<string | undefined> {
  const { source, placement } = pinned;
  const login = endpoint?.options.username;
  const hasAdminsName = login === placement.admin.options.username;
  const isAdminsServer = endpoint?.server === placement.admin.server;
  if (!endpoint || (hasAdminsName && isAdminsServer)) return undefined;
  const roles = known.get(source) ?? new LRUCache({ max: 1_000 });
  known.set(source, roles);
  const answer = roles.get(endpoint.key);
  if (answer) return answer.role;
  try {
    const role = await askRole(pinned, endpoint);
    roles.set(endpoint.key, { role });
    return role;
  } catch (error) {
    const { engine } = source;
    const isOutage = isAdminsServer && !engine.refusedByServer?.(error);
    const role = login && !hasAdminsName ? engine.administration.roleNamed?.(login) : undefined;
    if (isOutage || engine.classify(error) === 'noDatabase' || !(role || hasAdminsName))
      throw error;
    roles.set(endpoint.key, { role }, { ttl: UNANSWERED_LIFETIME_MS });
    if (role) {
      new Logger('Tenancy').warn(
        `The role ${role} of the data source "${source.name}" is taken from its URL, since it cannot log in from here: ${describeError(error)}`,
      );
    }
    return role;
  }
}
