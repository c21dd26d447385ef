import { Test, type TestingModule } from '@nestjs/testing';
import {
  afterCommit,
  afterRollback,
  ForEachTenant,
  ReadOnly,
  TenancyModule,
  TenantContext,
  TenantDataSources,
  TenantScoped,
  Transactional,
} from 'nestjs-typeorm-tenancy';
import {
  assertTenantsIsolated,
  FakeTenantContext,
  type IsolationProbe,
  runAsTenant,
} from 'nestjs-typeorm-tenancy/testing';
import { DataSource } from 'typeorm';
import { codeOf, sandbox } from '../support/app';
import { describeWith, sharedCluster } from '../support/servers';
import { Note } from './note';

class Orders {
  readonly events: string[] = [];

  constructor(private readonly context: TenantContext) {}

  @TenantScoped()
  @Transactional()
  async place(outcome: () => Promise<void>): Promise<void> {
    afterCommit(() => this.#note('committed'));
    afterRollback(() => this.#note('rolled back'));
    await outcome();
    this.#note('placed');
  }

  @ForEachTenant()
  @ReadOnly()
  sweep(): Promise<void> {
    return Promise.resolve(this.#note('swept'));
  }

  #note(event: string): void {
    this.events.push(`${this.context.require().id} ${event}`);
  }
}

describe('the fake context', () => {
  const context = new FakeTenantContext([
    'acme',
    { id: 'globex', settings: { plan: 'pro' } },
    { id: 'initech', status: 'suspended' },
  ]);
  const succeed = () => Promise.resolve();

  it('runs decorators and hooks with no database', async () => {
    const orders = new Orders(context);
    await context.run('acme', () => orders.place(succeed));
    const failing = () => orders.place(() => Promise.reject(new Error('sold out')));
    await expect(context.run('globex', failing)).rejects.toThrow('sold out');
    expect(orders.events).toEqual(['acme placed', 'acme committed', 'globex rolled back']);
  });

  it('refuses what the real one refuses', async () => {
    expect(await codeOf(() => new Orders(context).place(succeed))).toBe('TENANT_REQUIRED');
    expect(await codeOf(() => context.run('nobody', succeed))).toBe('TENANT_UNKNOWN');
    expect(await codeOf(() => context.run('initech', succeed))).toBe('TENANT_SUSPENDED');
    const nested = () => context.run('acme', () => context.run('globex', succeed));
    expect(await codeOf(nested)).toBe('TENANT_LOCKED');
    expect(() => new FakeTenantContext(['not an id'])).toThrow('tenants[0].id');
    expect(() => new FakeTenantContext('acme' as never)).toThrow('must be an array');
  });

  it('serves settings and @ForEachTenant()', async () => {
    const settings = context.settings(
      class {
        plan = 'free';
      },
    );
    const planOf = (id: string) => context.run(id, () => settings.get().plan);
    expect([await planOf('acme'), await planOf('globex')]).toEqual(['free', 'pro']);
    const orders = context.attach(new Orders(context));
    await orders.sweep();
    expect(orders.events).toEqual(['acme swept', 'globex swept']);
  });

  it('stands in for TenantContext in a testing module', async () => {
    const providers = [{ provide: TenantContext, useValue: context }];
    const module = await Test.createTestingModule({ providers }).compile();
    expect(await runAsTenant(module, 'acme', () => context.require().id)).toBe('acme');
    expect(context.get()).toBeUndefined();
  });
});

describeWith('postgres', 'the assertion of isolation', () => {
  let module: TestingModule;
  let db: DataSource;
  const write = (text: string) => db.manager.insert(Note, { text, tenantId: undefined });
  const read = () => db.manager.find(Note);
  const check = (probe: Partial<IsolationProbe>) =>
    assertTenantsIsolated(module, { tenants: ['acme', 'globex'], write, read, ...probe });

  beforeAll(async () => {
    const box = await sandbox(sharedCluster('postgres'));
    const tenancy = TenancyModule.forRoot({
      tenants: [{ id: 'acme' }, { id: 'globex' }],
      dataSources: {
        default: box.source({ isolation: 'row', entities: [Note] }),
        shared: (await sandbox(sharedCluster('postgres'))).source(),
      },
    });
    module = await (await Test.createTestingModule({ imports: [tenancy] }).compile()).init();
    db = module.get(DataSource);
  });

  afterAll(() => module?.close());

  it('passes where each tenant reads its own row', async () => {
    await expect(check({})).resolves.toBeUndefined();
    expect(await runAsTenant(module, 'acme', read)).toMatchObject([{ tenantId: 'acme' }]);
  });

  it('fails on empty data', async () => {
    await expect(check({ write: () => undefined })).rejects.toThrow('cannot read what it wrote');
    await expect(check({ read: () => [] })).rejects.toThrow('cannot read what it wrote');
  });

  it('fails on a table that all tenants share, however many rows come first', async () => {
    const shared = <T>(work: () => T) => module.get(TenantDataSources).use('shared', work);
    const row = (text: string) => ({ text, tenantId: '' });
    await shared(() =>
      db.manager.insert(
        Note,
        Array.from({ length: 200 }, () => row('old')),
      ),
    );
    await expect(
      check({
        write: (text) => shared(() => db.manager.insert(Note, row(text))),
        read: () => shared(read),
      }),
    ).rejects.toThrow('"acme" can read what "globex" wrote');
  });

  it('fails on a cache that knows no tenant', async () => {
    let cached: Note[] | undefined;
    await expect(check({ read: async () => (cached ??= await read()) })).rejects.toThrow(
      'can read what',
    );
  });

  it('refuses to compare a tenant with itself', async () => {
    expect(await codeOf(() => check({ tenants: ['acme', 'ACME'] }))).toBe('OPTIONS_INVALID');
  });
});
