// The library's own statements on one data source's inbox records. A tenant's transaction adds them.

import { BATCH } from './message-table';
import { marks, type OutboxDialect, type RelaySql, type Row } from './outbox-engine';

const COLUMNS = ['id', 'source', 'tenant', 'added_at'];
/** Each look-up passes the index entries of what was deleted before it, so it takes many at once. */
const PAGE = 20_000;

export class InboxTable {
  constructor(
    private readonly sql: RelaySql,
    private readonly dialect: OutboxDialect,
    private readonly source: string,
  ) {}

  async has(id: string): Promise<boolean> {
    return (await this.#some('id = ?', [id], 1)).length > 0;
  }

  async hasAnyOf(tenant: string): Promise<boolean> {
    return (await this.#some('tenant = ?', [tenant], 1)).length > 0;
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

  async #some(condition: string, values: unknown[], limit: number): Promise<Row[]> {
    const text = `SELECT ${COLUMNS.join()} FROM ${this.dialect.inbox} WHERE source = ? AND ${condition} LIMIT ${limit}`;
    return (await this.sql(text, [this.source, ...values])).rows;
  }

  async #removeAll(
    condition: string,
    values: unknown[],
    first?: (rows: Row[]) => Promise<unknown>,
  ): Promise<void> {
    for (;;) {
      const page = await this.#some(condition, values, PAGE);
      if (page.length === 0) return;
      while (page.length > 0) {
        const rows = page.splice(0, BATCH);
        await first?.(rows);
        const ids = rows.map(({ id }) => id);
        await this.sql(`DELETE FROM ${this.dialect.inboxByKey} WHERE id IN (${marks(ids)})`, ids);
      }
    }
  }
}
