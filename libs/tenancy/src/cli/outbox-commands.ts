// The `outbox list`, `outbox retry` and `outbox discard` commands.

import { MESSAGE_ID, MESSAGE_STATES, type MessageState } from '../engines/outbox/rows';
import {
  type Changed,
  isUnfiltered,
  type ListedMessage,
  type MessageSelection,
  OutboxOperations,
  type Unreachable,
} from '../integrations/outbox/outbox-operations';
import { type Action, EXIT, type Outcome } from './command';
import { table, UsageError } from './terminal';

const DEFAULT_LIMIT = 50;

interface Filters {
  id?: string[];
  tenant?: string;
  source?: string;
  topic?: string;
  state?: MessageState;
  all?: boolean;
}

function selectionOf({ id: ids, tenant, source, topic, state }: Filters): MessageSelection {
  if (ids?.some((id) => !MESSAGE_ID.test(id)))
    throw new UsageError('Give --id as "tenancy outbox list" shows it.');
  return { ids, tenant, dataSource: source, topic, state };
}

function toChange(filters: Filters): MessageSelection {
  const selection = selectionOf(filters);
  if (filters.all || !isUnfiltered(selection)) return selection;
  throw new UsageError('Say which messages: --id, --tenant, --source or --topic, or else --all.');
}

function outcomeOf(data: { unreachable: Unreachable[] }, text: string): Outcome {
  const failures = data.unreachable.map(({ dataSource, tenantId, error }) => {
    const whose = tenantId === null ? '' : ` for the tenant "${tenantId}"`;
    return `The outbox of "${dataSource}"${whose} is left out: ${error}`;
  });
  const exitCode = failures.length > 0 ? EXIT.failed : EXIT.ok;
  return { data, text: [text, ...failures].join('\n'), exitCode };
}

const messages = (count: number) => `${count} message${count === 1 ? '' : 's'}`;

function tenantOf({ tenantId, tenantRemoved }: ListedMessage): string {
  return tenantRemoved ? `${tenantId} (removed)` : (tenantId ?? '-');
}

/** Says why nothing was changed, if only parked messages were looked at. */
function hintFor({ count }: Changed, { id, state }: Filters): string {
  return count > 0 || id || state ? '' : ' None is parked. For others, pass --state or --id.';
}

export const listMessages: Action<Filters & { limit?: number; payloads?: boolean }> = async ({
  runtime,
  options,
}) => {
  const { limit = DEFAULT_LIMIT, payloads } = options;
  const found = await OutboxOperations.of(runtime).list(selectionOf(options), limit, payloads);
  const head = ['ID', 'TENANT', 'SOURCE', 'TOPIC', 'KEY', 'STATE', 'ATTEMPTS', 'ADDED', 'ERROR'];
  const rows = found.items.map((item) => [
    ...[item.id, tenantOf(item), item.dataSource, item.topic, item.key ?? '-', item.state],
    ...[String(item.attempts), item.addedAt.toISOString(), item.error?.message ?? '-'],
    ...(payloads ? [JSON.stringify(item.payload) ?? '-'] : []),
  ]);
  const listed = rows.length > 0 ? `${table(payloads ? [...head, 'PAYLOAD'] : head, rows)}\n` : '';
  const counts = MESSAGE_STATES.map((state) => `${found.counts[state]} ${state}`);
  return outcomeOf(found, `${listed}${counts.join(', ')}.`);
};

export const retryMessages: Action<Filters> = async ({ runtime, options }) => {
  const changed = await OutboxOperations.of(runtime).retry(toChange(options));
  return outcomeOf(
    changed,
    `${messages(changed.count)} will be tried again.${hintFor(changed, options)}`,
  );
};

export const discardMessages: Action<Filters & { yes?: boolean }> = async (context) => {
  const { runtime, options, terminal } = context;
  const [operations, selection] = [OutboxOperations.of(runtime), toChange(options)];
  if (!options.yes) await terminal.confirm('A discarded message is never delivered.', 'discard');
  const changed = await operations.discard(selection);
  return outcomeOf(changed, `Discarded ${messages(changed.count)}.${hintFor(changed, options)}`);
};
