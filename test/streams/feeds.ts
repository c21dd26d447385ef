import { Injectable } from '@nestjs/common';
import { fromHeader, keepTenant, ReadOnly, type TenancyOptions } from 'nestjs-typeorm-tenancy';
import { concatMap, map, type Observable, ReplaySubject, Subject } from 'rxjs';
import { DataSource } from 'typeorm';
import { Memo, owners } from '../http/fixtures';
import { sandbox } from '../support/app';
import { sharedCluster, waitFor } from '../support/servers';

export const FOREIGN = /TENANT_LOCKED: .*keepTenant\(\)/;

/** The ways in which apps make a stream from a source that all tenants share. */
@Injectable()
export class Feeds {
  changed = new Subject<string>();
  latest = new ReplaySubject<object>(1);

  constructor(private readonly db: DataSource) {}

  plain() {
    return this.changed.pipe(concatMap(() => owners(this.db)));
  }

  kept() {
    return this.changed.pipe(
      keepTenant(),
      concatMap(() => owners(this.db)),
    );
  }

  @ReadOnly() decorated() {
    return this.plain();
  }

  subject() {
    return this.changed;
  }

  replayed() {
    return this.latest.pipe(map((memo) => ({ memos: [memo] })));
  }

  of(name: string): Observable<unknown> {
    return this[name as 'plain']();
  }

  reset(): void {
    [this.changed, this.latest] = [new Subject(), new ReplaySubject(1)];
  }

  subscribed(count = 1): Promise<void> {
    return waitFor('the subscribers', () => this.changed.observers.length >= count);
  }

  unsubscribed(): Promise<void> {
    return waitFor('the end of the subscription', () => !this.changed.observed);
  }
}

/** Tenants are made at run time, each with one memo that holds its name. */
export async function feedOptions(): Promise<TenancyOptions> {
  const box = await sandbox(sharedCluster('postgres'));
  return {
    resolvers: [fromHeader()],
    authorize: 'none',
    tenants: [],
    seed: ({ name }, app) =>
      app.get(DataSource, { strict: false }).manager.insert(Memo, { owner: name }),
    dataSources: { default: box.source({ isolation: 'schema', entities: [Memo] }) },
  };
}
