// The admin API's outbox routes. They show no payload, and of an error only its code or class.

import { Logger } from '@nestjs/common';
import type { Runtime } from '../../module/runtime';
import {
  type ListedMessage,
  type MessageList,
  OutboxOperations,
  isUnfiltered,
  type Unreachable,
} from '../outbox/outbox-operations';
import {
  type AdminRequest,
  checked,
  LIMITS,
  MessagesBody,
  MessagesQuery,
  optionsIn,
  refuseInput,
} from './inputs';

export interface ShownChange {
  count: number;
  unreachable: Omit<Unreachable, 'error'>[];
}

export interface ShownMessages extends Pick<MessageList, 'counts'>, Omit<ShownChange, 'count'> {
  items: (Omit<ListedMessage, 'error'> & { error: string | null })[];
}

function shown(unreachable: Unreachable[]): ShownChange['unreachable'] {
  return unreachable.map(({ error, ...where }) => {
    const whose = where.tenantId === null ? '' : ` for the tenant "${where.tenantId}"`;
    new Logger('TenancyAdmin').error(
      `The outbox of "${where.dataSource}" failed${whose}: ${error}`,
    );
    return where;
  });
}

export async function listMessages(
  runtime: Runtime,
  request: AdminRequest,
): Promise<ShownMessages> {
  const { limit = LIMITS.defaultPage, ...selection } = checked(
    MessagesQuery,
    request.query,
    'query',
  );
  const { items, counts, unreachable } = await OutboxOperations.of(runtime).list(
    selection,
    Number(limit),
  );
  return {
    items: items.map((item) => ({ ...item, error: item.error?.kind ?? null })),
    counts,
    unreachable: shown(unreachable),
  };
}

export async function changeMessages(
  runtime: Runtime,
  change: 'retry' | 'discard',
  request: AdminRequest,
): Promise<ShownChange> {
  const { all, ...selection } = checked(MessagesBody, optionsIn(request), 'body');
  if (!all && isUnfiltered(selection))
    refuseInput(['body must have ids, tenant, dataSource or topic, or else all: true']);
  const { count, unreachable } = await OutboxOperations.of(runtime)[change](selection);
  return { count, unreachable: shown(unreachable) };
}
