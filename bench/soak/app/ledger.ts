import { Controller, Get, Injectable, Param, ParseIntPipe, Post } from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import { Column, Entity, type EntityManager, PrimaryGeneratedColumn, Repository } from 'typeorm';
import { ReadOnly, TenantColumn, TenantScoped, Transactional } from '../../../libs/tenancy/src';
import {
  Inbox,
  OnOutbox,
  Outbox,
  type OutboxMessage,
} from '../../../libs/tenancy/src/integrations/outbox';
import { SQL } from '../sql';

export const sqlOf = ({ connection }: EntityManager) =>
  SQL[connection.options.type as keyof typeof SQL];

/** One row per tenant. */
@Entity()
export class Account {
  @PrimaryGeneratedColumn() id!: number;
  @TenantColumn({ length: 64 }) tenant!: string;
  /** Whom the caller meant. The library never sees it as a tenant's id. */
  @Column('int') owner!: number;
  @Column('int') transactions!: number;
}

/** No key is unique but the generated one, so that a write that is sent twice shows. */
@Entity()
export class Entry {
  @PrimaryGeneratedColumn() id!: number;
  @TenantColumn({ length: 64 }) tenant!: string;
  @Column('int') operation!: number;
  @Column('int') owner!: number;
  /** A column only in the second release. The first ignores it. */
  amount?: number;
}

/** What a transaction's message leaves. As with an entry, one that takes effect twice shows. */
@Entity()
export class Receipt {
  @PrimaryGeneratedColumn() id!: number;
  @TenantColumn({ length: 64 }) tenant!: string;
  @Column('int') operation!: number;
  @Column('int') owner!: number;
}

export interface Seen {
  owner: number;
  /** Of the server that answered. */
  replica?: boolean | number | string;
  port?: number | string;
}

export class ChangeOfMind extends Error {}

/** No statement here names a tenant in its WHERE: keeping them apart is left to the library. */
@Injectable()
export class Ledger {
  constructor(
    @InjectRepository(Account) private readonly accounts: Repository<Account>,
    @InjectRepository(Entry) private readonly entries: Repository<Entry>,
    private readonly outbox: Outbox,
    private readonly inbox: Inbox,
  ) {}

  get #sql() {
    return sqlOf(this.entries.manager);
  }

  async open(owner: number): Promise<void> {
    await this.accounts.insert({ owner, transactions: 0 });
  }

  read(): Promise<Seen[]> {
    return this.accounts.find();
  }

  @ReadOnly()
  readOnly(): Promise<Seen[]> {
    const { isReplica, port } = this.#sql;
    return this.accounts.query(
      `SELECT owner, ${isReplica} AS replica, ${port} AS port FROM account`,
    );
  }

  @ReadOnly()
  find(operation: number): Promise<Seen[]> {
    return this.entries
      .createQueryBuilder()
      .select('owner')
      .addSelect(this.#sql.isReplica, 'replica')
      .addSelect(this.#sql.port, 'port')
      .where({ operation })
      .getRawMany();
  }

  async write(owner: number, operation: number): Promise<void> {
    await this.entries.insert({ owner, operation, amount: 1 });
  }

  @Transactional()
  async transact(owner: number, operation: number, { rollBack = false } = {}): Promise<void> {
    await this.write(owner, operation);
    await this.accounts.updateAll({ transactions: () => 'transactions + 1' });
    // Every second message has a key, so that both kinds meet each fault.
    const key = operation % 2 === 0 ? 'account' : undefined;
    await this.outbox.add('transacted', { owner, operation }, { key });
    if (rollBack) throw new ChangeOfMind();
    await this.write(owner, operation);
  }

  @OnOutbox('transacted')
  async receive(receipt: Pick<Receipt, 'owner' | 'operation'>, { id }: OutboxMessage) {
    await this.inbox.once('receipts', id, (manager) => manager.insert(Receipt, receipt));
  }
}

@Controller('entries')
@TenantScoped()
export class LedgerController {
  constructor(private readonly ledger: Ledger) {}

  @Get(':operation')
  find(@Param('operation', ParseIntPipe) operation: number): Promise<Seen[]> {
    return this.ledger.find(operation);
  }

  @Post(':operation/:owner')
  async write(
    @Param('operation', ParseIntPipe) operation: number,
    @Param('owner', ParseIntPipe) owner: number,
  ): Promise<Seen[]> {
    await this.ledger.write(owner, operation);
    return [];
  }
}
