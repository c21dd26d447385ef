import { Controller, Get, Injectable, SetMetadata, UseGuards, UsePipes } from '@nestjs/common';
import { EventEmitter2, EventEmitterModule, OnEvent } from '@nestjs/event-emitter';
import { Cron, ScheduleModule, SchedulerRegistry } from '@nestjs/schedule';
import { ReadOnly, TenantContext, TenantScoped, UseDataSource } from 'nestjs-typeorm-tenancy';
import { defer, firstValueFrom, mergeMap, type Observable } from 'rxjs';
import { DataSource } from 'typeorm';
import { boot, codeOf, sandbox, type TestApp } from '../support/app';
import { sharedCluster } from '../support/servers';

const cluster = sharedCluster('postgres');

/** Says where its statements go, as the database reports it. */
@Injectable()
class Probe {
  constructor(readonly db: DataSource) {}

  async where(): Promise<string> {
    const [row] = await this.db.query(
      "SELECT current_database() AS db, pg_is_in_recovery() AS replica, current_setting('transaction_read_only') AS ro",
    );
    const name = /^(?:tenant_)?([a-z]+)/.exec(row.db)![1];
    return `${name} ${row.replica ? 'replica' : row.ro === 'on' ? 'read-only' : 'primary'}`;
  }
}

enum Source {
  Reports = 'reports',
}

@Injectable()
class Methods extends Probe {
  @ReadOnly() read() {
    return this.where();
  }
  @UseDataSource(Source.Reports) report() {
    return this.where();
  }
  @UseDataSource('replica') @UseDataSource('reports') both() {
    return this.where();
  }
  @UseDataSource('reports') @ReadOnly() bothReversed() {
    return this.where();
  }
  @UseDataSource('primary') async onPrimary() {
    return [await this.where(), await this.read()];
  }
  @ReadOnly() async nesting() {
    return [await this.report(), await this.onPrimary(), await this.where()];
  }
  @UseDataSource(({ args }) => args[0] as string) chosen(_name?: string) {
    return this.where();
  }
  @UseDataSource('reports') async fails() {
    await this.where();
    throw new Error('failed');
  }
  @TenantScoped() value() {
    return 42;
  }
  @TenantScoped({ optional: true }) optional() {
    return 'ran';
  }
  @TenantScoped() async promised() {
    return await Promise.resolve(42);
  }
  @ReadOnly() observed(): Observable<string> {
    return defer(() => this.where());
  }
  @ReadOnly() async observedLater() {
    return await Promise.resolve(defer(() => this.where()));
  }
  @ReadOnly() async *generated() {
    yield await this.where();
    yield await this.where();
  }
}

@Injectable()
@ReadOnly()
@TenantScoped()
class Parent extends Probe {
  started = false;
  onModuleInit() {
    this.started = true;
  }
  @UseDataSource('primary') write() {
    return this.where0();
  }
  @UseDataSource('reports') inherited() {
    return this.where0();
  }
  get where0() {
    return () => Probe.prototype.where.call(this);
  }
}

@Injectable()
class PlainChild extends Parent {
  added() {
    return this.where0();
  }
}

@Injectable()
@UseDataSource('primary')
class PrimaryChild extends Parent {}

@Injectable()
@ReadOnly({ methods: ['find*', 'count'] })
class ByName extends Probe {
  findAll() {
    return this.where();
  }
  count() {
    return this.where();
  }
  countAndSave() {
    return this.where();
  }
  @UseDataSource('primary') findFresh() {
    return this.where();
  }
}

const Guard = { canActivate: () => true };
const Pipe = { transform: (value: unknown) => value };

@Controller()
class Stacked extends Probe {
  constructor(db: DataSource) {
    super(db);
  }
  @Get('first')
  @UseGuards(Guard)
  @UsePipes(Pipe)
  @SetMetadata('mark', 1)
  @ReadOnly()
  @UseDataSource('reports')
  first(_a?: unknown) {
    return this.where();
  }
  @ReadOnly()
  @UseDataSource('reports')
  @SetMetadata('mark', 1)
  @UsePipes(Pipe)
  @UseGuards(Guard)
  @Get('last')
  last(_a?: unknown) {
    return this.where();
  }
  @UseGuards(Guard)
  @ReadOnly()
  @Get('mixed')
  @SetMetadata('mark', 1)
  @UseDataSource('reports')
  @UsePipes(Pipe)
  mixed(_a?: unknown) {
    return this.where();
  }
}

@Injectable()
class Listeners extends Probe {
  heard: string[] = [];
  @OnEvent('ping') @ReadOnly() outer() {
    return this.where();
  }
  @ReadOnly() @OnEvent('ping') inner() {
    return this.where();
  }
  @Cron('0 0 1 1 *', { name: 'outer', waitForCompletion: true })
  @UseDataSource('reports')
  async cronOuter() {
    this.heard.push(await this.where());
  }
  @UseDataSource('reports')
  @Cron('0 0 1 1 *', { name: 'inner', waitForCompletion: true })
  async cronInner() {
    this.heard.push(await this.where());
  }
}

describe('decorators', () => {
  let test: TestApp;
  let methods: Methods;
  let acme: string;
  let globex: string;

  beforeAll(async () => {
    const box = await sandbox(cluster);
    const reports = await cluster.createDatabase('reports');
    [acme, globex] = [box.id('acme'), box.id('globex')];
    test = await boot(
      {
        tenants: [{ id: acme, name: 'Acme' }, { id: globex }],
        dataSources: {
          default: box.source({ isolation: 'database', replicas: box.replicas }),
          reports: {
            type: 'postgres',
            url: cluster.primary.url({ database: reports }),
            replicas: [{ url: cluster.replica.url({ database: reports }) }],
          },
        },
      },
      {
        listen: 'express',
        imports: [EventEmitterModule.forRoot(), ScheduleModule.forRoot()],
        providers: [Probe, Methods, Parent, PlainChild, PrimaryChild, ByName, Listeners],
        controllers: [Stacked],
      },
    );
    await cluster.waitUntilCaughtUp();
    methods = test.app.get(Methods);
  });

  afterAll(() => test?.close());

  it('compose a source with a role, in either order', () =>
    test.as(acme, async () => {
      expect(await methods.where()).toBe('acme primary');
      expect(await methods.read()).toBe('acme replica');
      expect(await methods.report()).toBe('reports primary');
      expect([await methods.both(), await methods.bothReversed()]).toEqual([
        'reports replica',
        'reports replica',
      ]);
    }));

  it('apply to self-calls, nest, and restore', async () => {
    expect(await test.as(acme, () => methods.nesting())).toEqual([
      'reports replica',
      ['acme primary', 'acme read-only'],
      'acme replica',
    ]);
  });

  it("leave the caller's context intact after a throw and between parallel calls", () =>
    test.as(acme, async () => {
      await expect(methods.fails()).rejects.toThrow('failed');
      expect(await Promise.all([methods.report(), methods.where(), methods.read()])).toEqual([
        'reports primary',
        'acme primary',
        'acme replica',
      ]);
    }));

  it('choose a source from the arguments, and never fall back', () =>
    test.as(acme, async () => {
      expect([await methods.chosen('reports'), await methods.chosen('replica')]).toEqual([
        'reports primary',
        'acme replica',
      ]);
      for (const name of ['reprots', undefined, '__proto__'])
        expect(await codeOf(() => methods.chosen(name))).toBe('DATA_SOURCE_UNKNOWN');
    }));

  it('keep a synchronous method synchronous, and reject from an async one', async () => {
    expect(await test.as(acme, () => [methods.value()])).toEqual([42]);
    expect(() => methods.value()).toThrow('TENANT_REQUIRED: Methods.value() is @TenantScoped()');
    await expect(methods.promised()).rejects.toMatchObject({ code: 'TENANT_REQUIRED' });
  });

  it('run an optional method with no tenant', () => {
    expect(methods.optional()).toBe('ran');
  });

  it('keep an Observable with its tenant, and its subscriber with its own', async () => {
    const made = await test.as(acme, async () => [
      methods.observed(),
      await methods.observedLater(),
    ]);
    for (const observable of made) {
      const both = () =>
        firstValueFrom(observable.pipe(mergeMap(async (seen) => [seen, await methods.where()])));
      expect(await test.as(globex, both)).toEqual(['acme replica', 'globex primary']);
    }
  });

  it('keep an async generator with its tenant', async () => {
    const [steps] = await test.as(acme, () => [methods.generated()]);
    const seen: string[] = [];
    await test.as(globex, async () => {
      for await (const step of steps) seen.push(step, await methods.where());
    });
    expect(seen).toEqual(['acme replica', 'globex primary', 'acme replica', 'globex primary']);
  });

  it('let a method beat its class, and a class its parent', () =>
    test.as(acme, async () => {
      const [parent, plain, primary] = [
        test.app.get(Parent),
        test.app.get(PlainChild),
        test.app.get(PrimaryChild),
      ];
      expect([await parent.where(), await parent.write()]).toEqual([
        'acme replica',
        'acme primary',
      ]);
      expect([await plain.added(), await plain.inherited()]).toEqual([
        'acme replica',
        'reports replica',
      ]);
      expect([await primary.where(), await primary.inherited()]).toEqual([
        'acme primary',
        'reports primary',
      ]);
      expect(await test.app.get(Probe).where()).toBe('acme primary');
    }));

  it("require a class's tenant in its subclasses, but not in Nest's hooks", async () => {
    expect(test.app.get(Parent).started).toBe(true);
    expect(await codeOf(() => test.app.get(PlainChild).added())).toBe('TENANT_REQUIRED');
  });

  it('split reads by method name', () =>
    test.as(acme, async () => {
      const named = test.app.get(ByName);
      expect(
        await Promise.all([
          named.findAll(),
          named.count(),
          named.countAndSave(),
          named.findFresh(),
        ]),
      ).toEqual(['acme replica', 'acme replica', 'acme primary', 'acme primary']);
    }));

  it.each(['first', 'last', 'mixed'] as const)(
    'stack with route, guard and pipe decorators: %s',
    async (name) => {
      expect(await (await fetch(`${test.url}/${name}`)).text()).toBe('reports replica');
      const handler = Reflect.get(Stacked.prototype, name);
      const kept = ['mark', '__guards__', '__pipes__'].map((key) =>
        Reflect.getMetadata(key, handler),
      );
      expect([handler.name, handler.length, ...kept]).toEqual([name, 1, 1, [Guard], [Pipe]]);
    },
  );

  it('stack with event and cron decorators in either order', async () => {
    expect(await test.as(acme, () => test.app.get(EventEmitter2).emitAsync('ping'))).toEqual([
      'acme replica',
      'acme replica',
    ]);
    for (const name of ['outer', 'inner'])
      await test.app.get(SchedulerRegistry).getCronJob(name).fireOnTick();
    expect(test.app.get(Listeners).heard).toEqual(['reports primary', 'reports primary']);
  });

  it('refuse two sources on one method', () => {
    expect(() => {
      class Twice {
        @UseDataSource('a') @UseDataSource('b') method() {}
      }
      return Twice;
    }).toThrow('Twice.method() has the same tenancy decorator twice');
  });

  describe('TenantContext', () => {
    it('shows a frozen tenant, matched ignoring case and spaces', async () => {
      const context = test.app.get(TenantContext);
      const tenant = await context.run(` ${acme.toUpperCase()} `, () => context.require());
      expect(tenant).toStrictEqual({ id: acme, name: 'Acme', status: 'active' });
      expect([Object.isFrozen(tenant), context.get()]).toEqual([true, undefined]);
    });

    it.each([
      [undefined, 'TENANT_REQUIRED'],
      [null, 'TENANT_REQUIRED'],
      ['', 'TENANT_REQUIRED'],
      ["a'b", 'TENANT_INVALID'],
      ['x'.repeat(65), 'TENANT_INVALID'],
      [{}, 'TENANT_INVALID'],
      ['nobody', 'TENANT_UNKNOWN'],
    ])('refuses the id %j before any work', async (id, code) => {
      const work = jest.fn();
      expect(await codeOf(() => test.as(id as string, work))).toBe(code);
      expect(work).not.toHaveBeenCalled();
    });

    it('changes tenant only by switchTo, and binds a callback to its own', async () => {
      const context = test.app.get(TenantContext);
      const bound = await test.as(acme, async () => {
        expect(await codeOf(() => context.run(globex, () => 1))).toBe('TENANT_LOCKED');
        expect(await context.switchTo(globex, () => methods.where())).toBe('globex primary');
        return context.bind(() => methods.where());
      });
      expect(await test.as(globex, bound)).toBe('acme primary');
      expect(
        await codeOf(() =>
          test.as(
            globex,
            context.bind(() => methods.where()),
          ),
        ),
      ).toBe('TENANT_REQUIRED');
    });
  });
});
