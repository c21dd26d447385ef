import { Injectable } from '@nestjs/common';
import {
  ForEachTenant,
  fromHeader,
  SharedEntity,
  type TenancyDataSourceOptions,
  type TenancyOptions,
  TenantContext,
} from 'nestjs-typeorm-tenancy';
import { OnOutbox, TenancyOutboxModule } from 'nestjs-typeorm-tenancy/outbox';
import { Entity, PrimaryColumn } from 'typeorm';
import { refusal } from '../isolation/fixture';
import { start } from '../provisioning/world';
import { sandbox } from '../support/app';
import { Item } from '../support/item';
import { describeWith, sharedCluster } from '../support/servers';

const tenants = [{ id: 'a' }, { id: 'b' }];
const inMemory: TenancyDataSourceOptions = {
  type: 'better-sqlite3',
  database: ':memory:',
  isolation: 'database',
};

@Entity()
@SharedEntity()
class Account {
  @PrimaryColumn() email: string;
}

@Injectable()
class Mailer {
  @OnOutbox('joined') welcome() {}
}

@Injectable()
class Billing {
  readonly billed: string[] = [];
  constructor(private readonly context: TenantContext) {}

  @ForEachTenant({ once: true }) async run() {
    this.billed.push(await Promise.resolve(this.context.require().id));
  }
}

describeWith('postgres', 'an app that serves tenants, and isolates no data source', () => {
  const serving: TenancyOptions = { tenants, resolvers: [fromHeader()], authorize: 'none' };

  it.each([
    ['requests', serving],
    ['signed calls', { tenants, signing: { keys: ['k'.repeat(32)] } }],
  ])('is refused before it makes a table, if %s name them', async (_, options) => {
    const cluster = sharedCluster('postgres');
    const { source, database } = await sandbox(cluster);
    const dataSources = { default: source({ entities: [Account, Item] }) };
    await expect(start({ ...options, dataSources })).rejects.toMatchObject(
      refusal('ISOLATION_UNSAFE', /would share the table of Item\..*isolation.*@SharedEntity/),
    );
    const tables = "SELECT FROM pg_tables WHERE schemaname = 'public'";
    expect(await cluster.primary.query(tables, [], { database })).toEqual([]);
  });

  it('boots if its entities are marked as shared', async () => {
    const { source } = await sandbox(sharedCluster('postgres'));
    const dataSources = { default: source({ entities: [Account] }) };
    const { as, db } = await start({ ...serving, dataSources });
    await as('a', () => db.manager.insert(Account, { email: 'x' }));
    expect(await as('b', () => db.manager.find(Account))).toEqual([{ email: 'x' }]);
  });
});

describeWith('postgres', 'a method that would not run as it says', () => {
  async function options(): Promise<TenancyOptions> {
    const { source } = await sandbox(sharedCluster('postgres'));
    return { tenants, dataSources: { default: source({ isolation: 'schema' }) } };
  }

  it('stops the boot: @OnOutbox() with no outbox', async () => {
    await expect(start(await options(), { providers: [Mailer] })).rejects.toMatchObject(
      refusal('OPTIONS_INVALID', /Mailer has an @OnOutbox.*Import TenancyOutboxModule/),
    );
  });

  it('stops the boot: a job that runs once, where instances share nothing', async () => {
    await expect(start(await options(), { providers: [Billing] })).rejects.toMatchObject(
      refusal('OPTIONS_INVALID', /Billing.run\(\) is to run once.*fleetDataSource/),
    );
  });
});

describeWith('sqlite', "an app's test on SQLite", () => {
  it('may have both', async () => {
    const { app } = await start(
      { tenants, dataSources: { default: inMemory } },
      { imports: [TenancyOutboxModule.forRoot()], providers: [Mailer, Billing] },
    );
    await app.get(Billing).run();
    expect(app.get(Billing).billed).toEqual(['a', 'b']);
  });
});
