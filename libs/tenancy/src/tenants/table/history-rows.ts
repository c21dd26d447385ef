// The history in the table `tenancy_history`.

import type { HistoryEntry, HistoryLog, HistoryQuery, NewEntry } from '../history-log';
import type { Query } from './registry-database';
import type { TableDialect } from './table-dialect';

const KEPT_ENTRIES = 1_000_000;

type HistoryRow = Pick<HistoryEntry, 'action' | 'actor' | 'via' | 'address' | 'service'> & {
  id: string;
  made_at: string;
  id_key: string | null;
  detail: string;
};

export class HistoryRows implements HistoryLog {
  constructor(
    private readonly query: Query,
    private readonly dialect: TableDialect,
  ) {}

  async add({
    at,
    tenantId,
    action,
    actor,
    via,
    address,
    service,
    detail,
  }: NewEntry): Promise<void> {
    const time = this.dialect.timeParameter(at);
    await this.query(
      `INSERT INTO tenancy_history (made_at, id_key, action, actor, via, address, service, detail)
       VALUES (?, ?, ?, ?, ?, ?, ?, ?)`,
      [time, tenantId, action, actor, via, address, service, JSON.stringify(detail)],
    );
    const [newest] = await this.query<{ id: string }>('SELECT MAX(id) AS id FROM tenancy_history');
    const oldest = Number(newest?.id) - KEPT_ENTRIES;
    if (oldest > 0) await this.query('DELETE FROM tenancy_history WHERE id <= ?', [oldest]);
  }

  async list({ tenant, action, before, limit }: HistoryQuery): Promise<HistoryEntry[]> {
    const filters = Object.entries({
      'id_key = ?': tenant,
      'action = ?': action,
      'id < ?': before,
    }).filter(([, value]) => value !== undefined);
    const rows = await this.query<HistoryRow>(
      `SELECT id, ${this.dialect.timeAsText('made_at')} AS made_at, id_key, action, actor, via,
         address, service, detail
       FROM tenancy_history WHERE ${['1 = 1', ...filters.map(([sql]) => sql)].join(' AND ')}
       ORDER BY id DESC LIMIT ${Number(limit)}`,
      filters.map(([, value]) => value),
    );
    return rows.map(({ id, made_at, id_key, detail, ...rest }) => ({
      id: Number(id),
      at: new Date(made_at),
      tenantId: id_key,
      ...rest,
      detail: JSON.parse(detail) as HistoryEntry['detail'],
    }));
  }
}
