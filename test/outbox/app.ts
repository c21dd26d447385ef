// The app of these tests, which the child processes run too.

import { Inject, Injectable } from '@nestjs/common';
import { Entity, PrimaryColumn, type QueryRunner } from 'typeorm';
import { TenantColumn, TenantContext } from '../../libs/tenancy/src';
import { OnOutbox, type OutboxMessage } from '../../libs/tenancy/src/integrations/outbox';

@Entity('note')
export class Note {
  @PrimaryColumn({ length: 64 }) id!: string;
  @TenantColumn({ length: 64 }) tenant!: string;
}

export class CreateNotes1700000000000 {
  up = (runner: QueryRunner) =>
    runner.query('CREATE TABLE note (id varchar(64) PRIMARY KEY, tenant varchar(64) NOT NULL)');
  down = (runner: QueryRunner) => runner.query('DROP TABLE note');
}

/** In the shared data source. It has no key but the generated one, so that a doubled write shows. */
export class CreateLedger1700000000000 {
  up = (runner: QueryRunner) => runner.query('CREATE TABLE ledger (text varchar(200) NOT NULL)');
  down = (runner: QueryRunner) => runner.query('DROP TABLE ledger');
}

export interface Delivered extends OutboxMessage {
  tenant: string | undefined;
  payload: never;
}

export type Handle = (delivered: Delivered) => unknown;

/** A provider with a handler for each of some topics. */
export function handlerOf(topics: string[], handle: Handle) {
  @Injectable()
  class Handler {
    constructor(@Inject(TenantContext) private readonly context: TenantContext) {}

    handle(payload: never, message: OutboxMessage) {
      return handle({ ...message, payload, tenant: this.context.get()?.id });
    }
  }
  const { prototype } = Handler;
  const descriptor = Object.getOwnPropertyDescriptor(prototype, 'handle')!;
  for (const topic of topics) OnOutbox(topic)(prototype, 'handle', descriptor);
  return Handler;
}
