// The `/outbox` entry point: messages that commit with a tenant's transaction, and records that make
// one take effect once.

export { Inbox } from './inbox';
export type { OutboxMessage } from './message-format';
export { OnOutbox } from './on-outbox.decorator';
export { Outbox, type OutboxAddOptions } from './outbox';
export type { TenancyOutboxOptions } from './outbox-options';
export { TenancyOutboxModule } from './outbox.module';
