import { Controller, Get, Injectable, Param, ParseIntPipe, Post } from '@nestjs/common';
import { InjectRepository } from '@nestjs/typeorm';
import { Column, Entity, PrimaryGeneratedColumn, Repository } from 'typeorm';
import { ReadOnly, TenantColumn, TenantScoped, Transactional } from '../../../libs/tenancy/src';

/** One row per tenant. */
@Entity()
export class Account {
  @PrimaryGeneratedColumn() id!: number;
  @TenantColumn({ length: 64 }) tenantId!: string;
  /** Whom the caller meant. The library never sees it as a tenant's id. */
  @Column('int') owner!: number;
  @Column('int') transactions!: number;
}

/** No key is unique but the generated one, so that a write that is sent twice shows. */
@Entity()
export class Entry {
  @PrimaryGeneratedColumn() id!: number;
  @TenantColumn({ length: 64 }) tenantId!: string;
  @Column('int') operation!: number;
  @Column('int') owner!: number;
}

export interface Seen {
  owner: number;
  onReplica?: boolean;
}

export class ChangeOfMind extends Error {}

/** No statement here names a tenant in its WHERE: keeping them apart is left to the library. */
@Injectable()
export class Ledger {
  constructor(
    @InjectRepository(Account) private readonly accounts: Repository<Account>,
    @InjectRepository(Entry) private readonly entries: Repository<Entry>,
  ) {}

  async open(owner: number): Promise<void> {
    await this.accounts.insert({ owner, transactions: 0 });
  }

  read(): Promise<Seen[]> {
    return this.accounts.find();
  }

  @ReadOnly()
  readOnly(): Promise<Seen[]> {
    return this.accounts.query('SELECT owner, pg_is_in_recovery() AS "onReplica" FROM account');
  }

  @ReadOnly()
  find(operation: number): Promise<Seen[]> {
    return this.entries
      .createQueryBuilder()
      .select('owner')
      .addSelect('pg_is_in_recovery()', 'onReplica')
      .where({ operation })
      .getRawMany();
  }

  async write(owner: number, operation: number): Promise<void> {
    await this.entries.insert({ owner, operation });
  }

  @Transactional()
  async transact(owner: number, operation: number, { rollBack = false } = {}): Promise<void> {
    await this.write(owner, operation);
    await this.accounts.updateAll({ transactions: () => 'transactions + 1' });
    if (rollBack) throw new ChangeOfMind();
    await this.write(owner, operation);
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
