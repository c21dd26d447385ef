// The library's own statements on one data source's inbox records. A tenant's transaction adds them.

import { BATCH } from './message-table';
import { marks, type OutboxDialect, type RelaySql, type Row } from './outbox-engine';

const COLUMNS = ['id', 'source', 'tenant', 'added_at'];

export class InboxTable {
  constructor(
    private readonly sql: RelaySql,
    private readonly dialect: OutboxDialect,
    private readonly source: string,
  ) {}

  async has(id: string): Promise<boolean> {
    return (await this.#some('id = ?', [id])).length > 0;
  }

  async hasAnyOf(tenant: string): Promise<boolean> {
    return (await this.#some('tenant = ?', [tenant])).length > 0;
  }

  /** Whether another connection's table is this one, under whatever address. */
  async isSameAs(other: InboxTable, unusedId: string): Promise<boolean> {
    await this.#insert([{ id: unusedId, source: this.source, tenant: '', added_at: 0 }]);
    const isSame = await other.has(unusedId);
    await this.#removeAll('id = ?', [unusedId]);
    return isSame;
  }

  removeOf(tenants: readonly string[]): Promise<void> {
    return this.#removeAll(`tenant IN (${marks(tenants)})`, [...tenants]);
  }

  removeOlderThan(ms: number): Promise<void> {
    return this.#removeAll(`added_at < ${this.dialect.now} - ${ms}`, []);
  }

  /** Each record is in the target before it leaves here. */
  moveTo(target: InboxTable, tenant: string): Promise<void> {
    return this.#removeAll('tenant = ?', [tenant], (rows) => target.#insert(rows));
  }

  #insert(rows: Row[]): Promise<unknown> {
    const values = rows.map((row) => COLUMNS.map((name) => row[name]));
    return this.dialect.insertMissing(this.dialect.inbox, COLUMNS, values);
  }

  async #some(condition: string, values: unknown[]): Promise<Row[]> {
    const text = `SELECT ${COLUMNS.join()} FROM ${this.dialect.inbox} WHERE source = ? AND ${condition} LIMIT ${BATCH}`;
    return (await this.sql(text, [this.source, ...values])).rows;
  }

  async #removeAll(
    condition: string,
    values: unknown[],
    first?: (rows: Row[]) => Promise<unknown>,
  ): Promise<void> {
    for (;;) {
      const rows = await this.#some(condition, values);
      if (rows.length === 0) return;
      await first?.(rows);
      const ids = rows.map(({ id }) => id);
      await this.sql(`DELETE FROM ${this.dialect.inboxByKey} WHERE id IN (${marks(ids)})`, ids);
    }
  }
}
