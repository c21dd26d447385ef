// Records administrative changes, and works out who makes them.

import { userInfo } from 'node:os';
import { Logger } from '@nestjs/common';
import { currentContext, outsideContext } from '../context/context';
import { logFailure } from '../context/error-log';
import type { Action, Author, HistoryEntry, HistoryQuery, NewEntry } from '../tenants/history-log';
import { isObject } from '../tenants/validation';
import type { FleetStores } from './fleet-stores';

const MAX_ACTOR = 200;
const MAX_ADDRESS = 64;
/** The fields of a user that name it, best first. No other field is read. */
const USER_NAMES = ['email', 'username', 'id', 'sub'];

const logger = new Logger('TenancyHistory');

export interface HistoryOptions {
  service: string;
  /** The app runs under the `tenancy` command. */
  manual: boolean;
  actor?: (request: never) => string | undefined;
}

export function entryBy(
  author: Author,
  action: Action,
  key: string | null,
  detail: NewEntry['detail'] = {},
): NewEntry {
  return { at: new Date(), action, tenantId: key, ...author, detail };
}

function plainText(value: unknown, max: number): string | null {
  if (typeof value !== 'string' && typeof value !== 'number') return null;
  return (
    String(value)
      .slice(0, max)
      .replace(/[\p{Cc}\p{Cs}]/gu, ' ')
      .trim() || null
  );
}

function userOf({ user }: Record<string, unknown>): unknown {
  return isObject(user)
    ? USER_NAMES.map((name) => plainText(user[name], MAX_ACTOR)).find(Boolean)
    : null;
}

function systemUser(): string | undefined {
  try {
    return userInfo().username;
  } catch {
    // A container's user may have no name.
    return undefined;
  }
}

export class History {
  constructor(
    private readonly stores: FleetStores,
    private readonly options: HistoryOptions,
  ) {}

  /** Who is calling. Ask before leaving the caller's context. */
  author(): Author {
    const { service, manual, actor } = this.options;
    const request = currentContext()?.requestState.request;
    if (!isObject(request)) {
      const user = manual ? plainText(process.env.TENANCY_ACTOR || systemUser(), MAX_ACTOR) : null;
      return { actor: user, via: manual ? 'command' : 'app', address: null, service };
    }
    return {
      actor: plainText(this.#named(actor, request) ?? userOf(request), MAX_ACTOR),
      via: 'request',
      address: plainText(request.ip, MAX_ADDRESS),
      service,
    };
  }

  /** Records a change that has been made, and so never rejects. What no table keeps is logged. */
  async add(entry: NewEntry): Promise<void> {
    try {
      await outsideContext(() => this.stores.history.add(entry));
      if (!this.stores.isShared) logger.log(JSON.stringify(entry));
    } catch (error) {
      logFailure(`The history did not take ${JSON.stringify(entry)}`, error);
    }
  }

  list(query: HistoryQuery): Promise<HistoryEntry[]> {
    return outsideContext(() => this.stores.history.list(query));
  }

  /** A fault in the app's function must not keep an operator from suspending a tenant. */
  #named(actor: HistoryOptions['actor'], request: object): string | undefined {
    try {
      return actor?.(request as never);
    } catch (error) {
      logFailure('The actor option failed', error);
      return undefined;
    }
  }
}
