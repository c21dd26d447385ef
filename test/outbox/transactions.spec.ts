import { afterCommit, ReadOnly, TenantContext, TenantMigrator } from 'nestjs-typeorm-tenancy';
import { defer } from 'rxjs';
import type { EntityManager } from 'typeorm';
import { codeOf, portOf } from '../support/app';
import { gate } from '../support/item';
import { describeWith, waitFor } from '../support/servers';
import { describeMoves as describeEachEngine, ODD_TEXT } from '../transfer/world';
import { Note } from './app';
import { newWorld, oneOfEach, transactional, upTo, type World } from './world';

const ignore = () => undefined;
const fail = () => Promise.reject(new Error('undo'));
/** No poll comes in time, so only the commit can have set the delivery off. */
const NO_POLLS = { outbox: { pollIntervalMs: 3_600_000 } };

describeEachEngine('Adding to the outbox', (engine) => {
  let world: World;
  let tenants: string[] = [];

  async function start(...options: Parameters<World['instance']>) {
    world ??= await newWorld(engine);
    const app = await world.instance(...options);
    if (tenants.length === 0) tenants = await oneOfEach(app);
    return app;
  }

  it('commits and rolls back with every kind of transaction, in each isolation and on a shared source', async () => {
    const app = await start(NO_POLLS);
    const { db, outbox } = app;
    const add = (text: string, manager?: EntityManager) => outbox.add('note', text, { manager });
    const undone = (text: string) => () => add(text).then(fail);
    async function everyKind() {
      await add('alone');
      await transactional(() => add('decorated'));
      await transactional(undone('no')).catch(ignore);
      await db.transaction(() => add('typeorm'));
      await db.transaction(undone('no')).catch(ignore);
      await transactional(async () => {
        await transactional(undone('no'), { propagation: 'nested' }).catch(ignore);
        await transactional(() => add('savepoint'), { propagation: 'nested' });
        await db.transaction(undone('no')).catch(ignore);
      });
      await db.transaction(async (manager) => {
        await manager.transaction(undone('no')).catch(ignore);
        await manager.transaction(() => add('inner'));
      });
      await transactional(async () => {
        await db.transaction(() => add('no'));
        await transactional(() => add('apart'), { propagation: 'requiresNew' });
        await fail();
      }).catch(ignore);
      for (const commits of [false, true]) {
        const runner = db.createQueryRunner();
        await runner.startTransaction();
        await add(commits ? 'by hand' : 'no', runner.manager);
        await runner.manager.transaction(() => add(commits ? 'under it' : 'no'));
        await (commits ? runner.commitTransaction() : runner.rollbackTransaction());
        await runner.release();
      }
    }
    const kept = [
      'alone',
      'apart',
      'by hand',
      'decorated',
      'inner',
      'savepoint',
      'typeorm',
      'under it',
    ];

    for (const id of tenants) await app.as(id, everyKind);
    await app.dataSources.use('books', everyKind);
    await app.drained();
    for (const id of [...tenants, undefined]) expect(app.payloadsOf(id).sort()).toEqual(kept);

    app.seen.length = 0;
    await app.as(tenants[0]!, () => app.dataSources.use('books', everyKind));
    await app.drained();
    expect(app.payloadsOf(tenants[0]).sort()).toEqual(kept);
  });

  it('joins the transaction of the save() that a subscriber is told of', async () => {
    const app = await start(NO_POLLS);
    const { db, outbox } = app;
    const [late, tooLate] = [gate(), [] as Promise<string>[]];
    db.subscribers.push({
      async afterInsert({ entity, metadata }) {
        if (metadata.target !== Note) return;
        await outbox.add('note', entity.id);
        if (entity.id === 'kept') return;
        tooLate.push(late.opened.then(() => codeOf(() => outbox.add('note', 'no'))));
        await fail();
      },
    });
    for (const id of tenants) {
      await (await app.dataSources.get(id)).manager.save(Note, { id: 'no' }).catch(ignore);
      await app.as(id, async () => {
        const undone = db.manager.save(Note, { id: 'no' }).catch(ignore);
        await Promise.all([undone, outbox.add('note', 'beside')]);
        await db.manager.remove(Note, await db.manager.save(Note, { id: 'kept' }));
      });
    }
    late.open();
    expect(await Promise.all(tooLate)).toEqual(Array(6).fill('TRANSACTION_CLOSED'));
    await app.drained();
    for (const id of tenants) expect(app.payloadsOf(id).sort()).toEqual(['beside', 'kept']);
  });

  it("asks for the manager while it could commit apart from a runner's transaction", async () => {
    const app = await start();
    const { db, outbox } = app;
    const [a = '', b = ''] = tenants;
    const refuses = (manager?: EntityManager) =>
      expect(outbox.add('note', 'no', { manager })).rejects.toThrow(/manager/);
    async function byHand(source = db, inside: () => Promise<unknown> = refuses) {
      const runner = source.createQueryRunner();
      await runner.startTransaction();
      await inside();
      await runner.rollbackTransaction();
      await runner.query('BEGIN');
      await inside();
      await runner.query('ROLLBACK');
      await runner.release();
    }
    async function inLongerTexts() {
      const runner = db.createQueryRunner();
      await runner.query('SELECT 1; BEGIN');
      await refuses();
      await runner.query('SELECT 1; COMMIT');
      await outbox.add('note', 'after');
      await runner.release();
    }
    await app.as(a, async () => {
      await byHand();
      await db.transaction(() => byHand());
      await db.transaction(() => refuses(db.manager));
      await byHand(db, () => db.transaction(() => outbox.add('note', 'own')));
      await (world.isPostgres ? inLongerTexts() : outbox.add('note', 'after'));
    });
    await byHand(await app.dataSources.get(a), async () => {
      await app.as(a, refuses);
      await app.add(b, 'other');
    });
    await app.drained();
    expect(app.payloadsOf(a).sort()).toEqual(['after', 'own', 'own']);
    expect(app.payloadsOf(b)).toEqual(['other', 'other']);
  });

  it('refuses in a @Transactional method that cannot join the transaction of its caller', async () => {
    const app = await start();
    const { db, outbox } = app;
    const [a = ''] = tenants;
    const codes: string[] = [];
    async function fromDecorated(manager: EntityManager) {
      const add = (text: string) => () => outbox.add('note', text);
      codes.push(await codeOf(() => transactional(add('no'))));
      codes.push(await codeOf(() => transactional(() => transactional(add('no')))));
      await transactional(() => outbox.add('note', 'no', { manager }));
      await transactional(() => transactional(add('own'), { propagation: 'requiresNew' }));
      await fail();
    }
    db.subscribers.push({ afterInsert: ({ manager }) => fromDecorated(manager) });
    await app.as(a, async () => {
      await expect(db.manager.save(Note, { id: 'no' })).rejects.toThrow('undo');
      await expect(db.transaction(fromDecorated)).rejects.toThrow('undo');
      const later = () => transactional(() => outbox.add('note', 'later'));
      await db.transaction(() => Promise.resolve(afterCommit(later)));
    });
    expect(codes).toEqual(Array(4).fill('TRANSACTION_CONFLICT'));
    await app.drained();
    expect(app.payloadsOf(a).sort()).toEqual(['later', 'own', 'own']);
  });

  it("adds beside a builder's own transaction, and in a handler beside a worker's", async () => {
    const begun = gate();
    const codes: string[] = [];
    const app = await start({
      topics: ['note', 'first'],
      async handle({ topic }) {
        if (topic !== 'first') return;
        await begun.opened;
        codes.push(await codeOf(() => app.outbox.add('note', 'second')));
      },
    });
    const [a = ''] = tenants;
    await app.as(a, async () => {
      const builder = app.db.createQueryBuilder().delete().from(Note).where({ id: 'none' });
      await Promise.all([builder.useTransaction(true).execute(), app.outbox.add('first', 'first')]);
    });
    const runner = (await app.dataSources.get(a)).createQueryRunner();
    await runner.startTransaction();
    begun.open();
    await waitFor('the handler', () => codes.length > 0);
    await runner.rollbackTransaction();
    await runner.release();
    expect(codes).toEqual(['no error']);
    await app.drained();
    expect(app.payloadsOf(a)).toEqual(['first', 'second']);
  });

  it('runs the handler only after the commit, and keeps its reads off a replica that may lack it', async () => {
    class Reader {
      @ReadOnly() async read() {
        return [await portOf(app.db), await app.db.manager.count(Note)];
      }
    }
    world ??= await newWorld(engine);
    const { primary, replica } = world.cluster;
    const replicas = [{ url: replica.url({ database: world.database, ...world.app }) }];
    const read: unknown[] = [];
    const handle = async () => read.push(await new Reader().read());
    const app = await start({ source: { replicas }, handle });
    const [, id = '', other = ''] = tenants;
    await replica.waitUntilCaughtUp();
    expect(await app.as(id, () => new Reader().read())).toEqual([replica.port, 0]);

    const [added, mayCommit] = [gate(), gate()];
    const committed = app.as(id, () =>
      transactional(async () => {
        await app.outbox.add('note', 'open');
        await app.db.manager.insert(Note, { id: 'mine' });
        added.open();
        await mayCommit.opened;
      }),
    );
    await added.opened;
    // Later messages get past the open transaction.
    await app.addMany(other, 5);
    await app.drained();
    expect(app.payloadsOf(id)).toEqual([]);
    mayCommit.open();
    await committed;
    await app.drained();
    expect(read).toEqual([...Array(5).fill([primary.port, 0]), [primary.port, 1]]);
  });

  it('gives back odd text, and the largest payload, as they were', async () => {
    const topic = `it's a "topic"; ? \\ ü`;
    const app = await start({ topics: [topic] });
    const odd = { [ODD_TEXT]: [ODD_TEXT, '\0\ud800', 1.5, null, { deep: true }] };
    const largest = 'ü'.repeat((256 * 1024 - 2) / 2);
    const id = await app.add(tenants[2]!, odd, `${ODD_TEXT}\0`, topic);
    await app.drained();
    for (const payload of [largest, null]) await app.add(tenants[2]!, payload, 'k', topic);
    await app.drained();
    expect(app.seen[0]).toMatchObject({
      id,
      topic,
      key: `${ODD_TEXT}\0`,
      attempt: 1,
      payload: odd,
    });
    expect(Math.abs(Date.now() - +app.seen[0]!.addedAt)).toBeLessThan(120_000);
    expect(app.seen.slice(1).map(({ payload }) => payload)).toEqual([largest, null]);
  });

  it('refuses what it cannot add, and leaves the transaction usable', async () => {
    const app = await start();
    const { db, outbox } = app;
    const [a = '', b = ''] = tenants;
    const add = () => outbox.add('note', 'no');
    class Reader {
      @ReadOnly() add() {
        return add();
      }
    }
    const switchTo = app.app.get(TenantContext).switchTo.bind(app.app.get(TenantContext));
    const late = gate();
    const tooLate: Promise<string>[] = [];
    const leave = () => Promise.resolve(void tooLate.push(late.opened.then(() => codeOf(add))));

    expect(await codeOf(add)).toBe('TENANT_REQUIRED');
    await app.as(a, async () => {
      expect(await codeOf(() => new Reader().add())).toBe('READ_ONLY_VIOLATION');
      for (const inTransaction of [transactional, (work: typeof leave) => db.transaction(work)]) {
        await inTransaction(async () => {
          await outbox.add('note', 'yes');
          expect(await codeOf(() => outbox.add('note', 1n))).toBe('OPTIONS_INVALID');
          expect(await codeOf(() => switchTo(b, add))).toBe('TRANSACTION_CONFLICT');
          await leave();
        });
      }
    });
    late.open();
    expect(await Promise.all(tooLate)).toEqual(['TRANSACTION_CLOSED', 'TRANSACTION_CLOSED']);
    await app.drained();
    expect(app.seen.map(({ tenant, payload }) => [tenant, payload])).toEqual([
      [a, 'yes'],
      [a, 'yes'],
    ]);
  });

  it('keeps hooks as they were under a transaction that was begun by hand', async () => {
    const app = await start();
    await app.as(tenants[0]!, async () => {
      const runner = app.db.createQueryRunner();
      await runner.startTransaction();
      const hook = jest.fn();
      await runner.manager.transaction((manager) =>
        manager.transaction(() => {
          afterCommit(hook);
          return Promise.resolve(expect(hook).toHaveBeenCalled());
        }),
      );
      await runner.rollbackTransaction();
      await runner.release();
    });
  });

  it("shows no tenant another's messages, in any table or view, and generates no migration for them", async () => {
    const app = await start({ topics: [] });
    for (const id of tenants) await app.add(id, `secret of ${id}`, undefined, 'kept');
    const objects = await world.sql(
      `SELECT CONCAT(table_schema, '.', table_name) AS name FROM information_schema.tables
       WHERE table_schema = '${world.isPostgres ? 'tenancy_outbox' : world.database}' AND table_name <> 'note'`,
    );
    async function readAll(query: (sql: string) => Promise<unknown>) {
      const found: unknown[] = [];
      for (const { name } of objects)
        found.push(await query(`SELECT * FROM ${String(name)}`).catch(ignore));
      return JSON.stringify(found);
    }
    expect(await readAll(world.sql)).toContain(`secret of ${tenants[1]}`);
    for (const id of tenants) {
      expect(await readAll((sql) => app.as(id, () => app.db.query(sql)))).not.toMatch(
        new RegExp(`secret of (?!${id})`),
      );
      for (const { name } of objects.filter((each) => /outbox/.test(String(each.name))))
        if (id !== tenants[0])
          await app.as(id, () => app.db.query(`DELETE FROM ${String(name)}`)).catch(ignore);
      expect(await app.app.get(TenantMigrator).diff({ tenant: id })).toEqual({ up: [], down: [] });
    }
    expect(await app.operations.discard({ topic: 'kept', state: 'pending' })).toEqual({
      count: 3,
      unreachable: [],
    });
  });

  it('writes to a second source once, though the handler fails after each write and two run at once', async () => {
    const app = await start({
      async handle({ id, payload, attempt, tenant }) {
        const write = (manager: EntityManager) =>
          manager.query(`INSERT INTO ledger VALUES ('${tenant} ${String(payload)}')`);
        const once = (work: typeof write) =>
          app.dataSources.use('books', () => app.inbox.once('ledger', id, work));
        if (attempt === 1) await once((manager) => write(manager).then(fail));
        ran.push(...(await Promise.all([once(write), once(write)])));
        if (attempt === 2) await fail();
      },
    });
    const ran: boolean[] = [];
    for (const id of tenants) await app.add(id, 'paid');
    await app.drained();
    const ledger = await app.dataSources.use('books', () =>
      app.db.query('SELECT text FROM ledger'),
    );
    expect(ledger.map(({ text }: { text: string }) => text).sort()).toEqual(
      tenants.map((id) => `${id} paid`).sort(),
    );
    expect([ran.length, ran.filter(Boolean).length]).toEqual([12, 3]);
  });

  it('keeps inbox records apart by tenant and receiver, undoes one with its savepoint, and prunes them', async () => {
    const app = await start();
    const once = (receiver: string, work: () => unknown = ignore) =>
      app.inbox.once(receiver, 7, work);
    for (const id of tenants) {
      await app.as(id, async () => {
        expect([await once('a'), await once('a'), await once('b')]).toEqual([true, false, true]);
        await transactional(() => once('c', fail).catch(ignore));
        await app.db.transaction(() => once('c', fail).catch(ignore));
        await app.db.transaction(() => once('c').then(fail)).catch(ignore);
        await expect(once('c', () => defer(fail))).rejects.toThrow();
        expect([await once('c'), await once('c')]).toEqual([true, false]);
      });
    }
    await start({ outbox: { retentionMs: 50 } });
    for (const id of tenants) await waitFor('the pruning', () => app.as(id, () => once('a')));
  });
});

describeWith(['postgres'], 'The outbox where transactions are serializable by default', () => {
  it('fails none of many that only add a message, as the relay reads at READ COMMITTED', async () => {
    const world = await newWorld('postgres');
    await world.sql(
      `ALTER DATABASE "${world.database}" SET default_transaction_isolation = serializable`,
    );
    const app = await world.instance();
    const id = await app.create('row');
    await app.add(id, -1);
    await app.drained();
    await world.sql(`CREATE FUNCTION tenancy_outbox.strict() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
      IF current_setting('transaction_isolation') = 'serializable' THEN RAISE 'serializable'; END IF; RETURN NULL; END $$`);
    await world.sql(
      'CREATE TRIGGER strict BEFORE UPDATE OR DELETE ON tenancy_outbox.messages EXECUTE FUNCTION tenancy_outbox.strict()',
    );
    const add = (n: number) => transactional(() => app.outbox.add('note', n, { key: n % 20 }));
    await Promise.all(
      upTo(8).map(async (worker) => {
        for (const n of upTo(50)) await app.as(id, () => add(worker * 50 + n));
      }),
    );
    await app.drained();
    expect(new Set(app.payloadsOf(id)).size).toBe(401);
  });
});
