import type { TenancyOptions, TenantRecord, TenantStore } from 'nestjs-typeorm-tenancy';
import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';
import { sandbox, type TestApp } from '../support/app';
import { sharedCluster } from '../support/servers';

export const KEY = 'a shared key of thirty-two characters or more';
export const OTHER_KEY = 'a key that the receiver has never been given';

@Entity()
export class Note {
  @PrimaryGeneratedColumn() id!: number;
  @Column('text') text!: string;
}

/** A store that a test can change, and take down for one tenant. */
export class Tenants implements TenantStore {
  readonly records = new Map<string, TenantRecord>(['a', 'b'].map((id) => [id, { id }]));
  downFor: string | undefined;
  #changed?: (id: string) => void;

  open({ changed }: { changed: (id: string) => void }): Promise<void> {
    this.#changed = changed;
    return Promise.resolve();
  }

  get(id: string): Promise<TenantRecord | undefined> {
    if (id === this.downFor) return Promise.reject(new Error('The store is down'));
    return Promise.resolve(this.records.get(id));
  }

  list(): Promise<TenantRecord[]> {
    return Promise.resolve([...this.records.values()]);
  }

  /** Adds or replaces a record. */
  put(record: TenantRecord): void {
    this.records.set(record.id, record);
    this.#changed?.(record.id);
  }

  set(id: string, state: 'active' | 'suspended' | 'unreachable'): void {
    this.downFor = state === 'unreachable' ? id : undefined;
    this.records.set(id, { id, status: state === 'suspended' ? state : 'active' });
    this.#changed?.(id);
  }
}

/** The tenants `a` and `b`, each with a schema of notes on PostgreSQL. */
export async function notesOptions(tenants: Tenants): Promise<TenancyOptions> {
  const box = await sandbox(sharedCluster('postgres'));
  return {
    tenants,
    dataSources: { default: box.source({ isolation: 'schema', entities: [Note] }) },
  };
}

/** Like `notesOptions`, but with a database for each tenant, so that one can be down alone. */
export async function notesByDatabase(tenants: Tenants) {
  const cluster = sharedCluster('postgres');
  const box = await sandbox(cluster);
  const database = (id: string) => `${box.database}_${id}`;
  for (const id of ['a', 'b'])
    tenants.put({ id, dataSources: { default: { database: database(id) } } });
  const source = box.source({ isolation: 'database', entities: [Note] });
  return {
    options: { tenants, dataSources: { default: source } } as TenancyOptions,
    setDatabase: async (id: string, state: 'up' | 'down') => {
      await cluster.primary.query(
        `ALTER DATABASE ${database(id)} ALLOW_CONNECTIONS ${state === 'up'}`,
      );
      const end = 'SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = $1';
      if (state === 'down') await cluster.primary.query(end, [database(id)]);
    },
    setStatus: (id: string, status: 'active' | 'suspended') =>
      tenants.put({ ...tenants.records.get(id)!, status }),
  };
}

/** A sender that also knows `gone`, a tenant that the receiver has deleted. */
export function senderOptions(key?: string): TenancyOptions {
  return {
    tenants: [{ id: 'a' }, { id: 'b' }, { id: 'gone' }],
    signing: key ? { keys: [key] } : undefined,
  };
}

export function notesOf({ as, db }: Pick<TestApp, 'as' | 'db'>, id: string): Promise<string[]> {
  return as(id, async () => (await db.manager.find(Note)).map(({ text }) => text).sort());
}

export async function clearNotes({ as, db }: TestApp): Promise<void> {
  for (const id of ['a', 'b']) await as(id, () => db.manager.deleteAll(Note));
}

export const numbered = (id: string, count = 10) =>
  Array.from({ length: count }, (_, index) => `${id}${index}`).sort();
