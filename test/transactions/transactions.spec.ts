import {
  afterCommit,
  afterRollback,
  TenantContext,
  TenantDataSources,
  Transactional,
} from 'nestjs-typeorm-tenancy';
import { firstValueFrom, from, mergeMap } from 'rxjs';
import { QueryFailedError, type Repository } from 'typeorm';
import { boot, codeOf, ISOLATIONS, sandbox, type TestApp } from '../support/app';
import { gate, Item, namesIn } from '../support/item';
import { within } from '../support/scopes';
import { describeEachEngine, sharedCluster } from '../support/servers';

const fail = () => Promise.reject(new Error('failed'));

describeEachEngine('@Transactional', (engine) => {
  describe.each(ISOLATIONS)('under %s isolation', (isolation) => {
    let test: TestApp;
    let items: Repository<Item>;
    let a: string;
    let b: string;

    const add = (name: string) => items.save({ name });
    const saved = (id = a) => test.as(id, () => namesIn(items));
    const other = <T>(work: () => Promise<T>) => test.app.get(TenantDataSources).use('other', work);
    /** In a transaction, as the first tenant. */
    const transact = <T>(work: () => Promise<T>) => test.as(a, () => within.required(work));

    beforeAll(async () => {
      const [box, second] = [
        await sandbox(sharedCluster(engine)),
        await sandbox(sharedCluster(engine)),
      ];
      [a, b] = [box.id('a'), box.id('b')];
      test = await boot({
        tenants: [{ id: a }, { id: b }],
        dataSources: {
          default: box.source({
            isolation,
            entities: [Item],
            poolSize: 2,
            pool: { waitTimeoutMs: 3_000 },
          }),
          other: second.source(),
        },
      });
      items = test.db.getRepository(Item);
    });

    afterAll(() => test?.close());

    beforeEach(async () => {
      for (const id of [a, b]) await test.as(id, () => items.deleteAll());
      await other(() => items.deleteAll());
    });

    it('commits all of its work, or none', async () => {
      await transact(async () => {
        await add('1');
        await within.required(() => items.insert({ name: '2' }));
        await within.mandatory(() => test.db.query("INSERT INTO item (name) VALUES ('3')"));
        expect(await within.none(() => namesIn(items))).toEqual([]);
      });
      await expect(
        transact(() =>
          add('4')
            .then(() => items.clear())
            .then(fail),
        ),
      ).rejects.toThrow('failed');
      expect([await saved(), await saved(b)]).toEqual([['1', '2', '3'], []]);
      expect(await codeOf(() => test.as(a, () => within.mandatory(() => add('5'))))).toBe(
        'TRANSACTION_CONFLICT',
      );
    });

    it('takes no connection before its first statement', () =>
      transact(() => {
        expect(
          test.app
            .get(TenantDataSources)
            .stats()
            .pools.filter(({ open, idle }) => open > idle),
        ).toEqual([]);
        return Promise.resolve();
      }));

    it('runs 20 finds in parallel, then reports a violation as itself', async () => {
      await test.as(b, () => add('theirs'));
      const run = transact(async () => {
        await add('own');
        expect(await Promise.all(Array.from({ length: 20 }, () => namesIn(items)))).toEqual(
          Array(20).fill(['own']),
        );
        await Promise.all([add('own'), namesIn(items), namesIn(items)]);
      });
      await expect(run).rejects.toBeInstanceOf(QueryFailedError);
      await expect(run).rejects.toThrow(/duplicate/i);
      expect(await saved()).toEqual([]);
    });

    it('reports success only if the database committed', async () => {
      const swallowing = () =>
        transact(async () => {
          await add('1');
          await items.insert({ name: '1' }).catch(() => undefined);
        });
      // MariaDB undoes just the statement, and PostgreSQL the transaction.
      expect([await codeOf(swallowing), await saved()]).toEqual(
        engine === 'postgres' ? ['TRANSACTION_ABORTED', []] : ['no error', ['1']],
      );
    });

    it('does not commit half of a joined method whose failure was caught', async () => {
      expect(
        await codeOf(() =>
          transact(() => within.required(() => add('half').then(fail)).catch(() => undefined)),
        ),
      ).toBe('TRANSACTION_ABORTED');
      await transact(() =>
        within.required(() => items.find().then(fail)).catch(() => add('whole')),
      );
      expect(await saved()).toEqual(['whole']);
    });

    it('nests by savepoints, parallel ones too', async () => {
      await expect(transact(() => within.nested(() => add('inner')).then(fail))).rejects.toThrow(
        'failed',
      );
      expect(await saved()).toEqual([]);
      await transact(() =>
        Promise.allSettled([
          within.nested(() =>
            add('undone')
              .then(() => add('undone'))
              .then(fail),
          ),
          add('outer'),
          within.nested(() =>
            add('kept').then(() =>
              within.nested(() => add('deep').then(fail)).catch(() => undefined),
            ),
          ),
          test.db.transaction((manager) =>
            manager
              .save(Item, { name: 'typeorm' })
              .then(() => add('joined'))
              .then(fail),
          ),
        ]),
      );
      expect(await saved()).toEqual(['kept', 'outer']);
    });

    it("keeps the work of 'requiresNew' and 'none' when the caller rolls back", async () => {
      await expect(
        transact(async () => {
          await add('caller');
          await within.requiresNew(() => add('new'));
          await within.none(() => add('none'));
          return fail();
        }),
      ).rejects.toThrow('failed');
      expect(await saved()).toEqual(['new', 'none']);
    });

    it('reads another source, and writes there only in a new transaction', async () => {
      await transact(async () => {
        await add('own');
        for (const write of [
          () => add('x'),
          () => items.query('DELETE FROM item'),
          () => within.required(() => add('x')),
        ]) {
          expect(await codeOf(() => other<unknown>(write))).toBe('TRANSACTION_CONFLICT');
        }
        await other(() => within.requiresNew(() => add('asked')));
        await other(() =>
          test.db.transaction((manager) => manager.save(Item, { name: 'by typeorm' })),
        );
        expect(await other(() => namesIn(items))).toEqual(['asked', 'by typeorm']);
      });
      expect(await saved()).toEqual(['own']);
    });

    it('reaches another tenant only in a new transaction', async () => {
      const asB = <T>(work: () => T) => test.app.get(TenantContext).switchTo(b, work);
      await transact(async () => {
        for (const work of [
          () => add('x'),
          () => items.find(),
          () => within.required(() => add('x')),
        ]) {
          expect(await codeOf(() => asB<unknown>(work))).toBe('TRANSACTION_CONFLICT');
        }
        await asB(() => within.requiresNew(() => add('asked')));
      });
      expect([await saved(), await saved(b)]).toEqual([[], ['asked']]);
    });

    it('refuses work that outlives it, unless that leaves the transaction', async () => {
      const committed = gate();
      const late = await transact(async () => {
        await add('own');
        return [
          codeOf(() => committed.opened.then(() => add('late'))),
          codeOf(() => committed.opened.then(() => within.none(() => add('detached')))),
        ];
      });
      committed.open();
      expect(await Promise.all(late)).toEqual(['TRANSACTION_CLOSED', 'no error']);
      expect(await saved()).toEqual(['detached', 'own']);
    });

    it('commits for real when a savepoint was left running', async () => {
      const [entered, committed] = [gate(), gate()];
      const [stray] = await transact(async () => {
        await add('own');
        const running = codeOf(() =>
          within.nested(() =>
            add('stray')
              .then(entered.open)
              .then(() => committed.opened),
          ),
        );
        await entered.opened;
        return [running];
      });
      committed.open();
      expect([await stray, await saved()]).toEqual(['TRANSACTION_CLOSED', ['own']]);
    });

    it('runs hooks once the outcome is known, as the tenant', async () => {
      const heard: unknown[] = [];
      const hooks = (name: string) => {
        afterCommit(async () => heard.push([name, 'commit', await namesIn(items)]));
        afterRollback(() => heard.push([name, 'rollback', test.app.get(TenantContext).get()?.id]));
        return add(name);
      };
      await transact(async () => {
        afterCommit(fail);
        await within.nested(() => hooks('kept'));
        await within.nested(() => hooks('undone').then(fail)).catch(() => undefined);
        await add('last');
      });
      await transact(() => hooks('failed').then(fail)).catch(() => undefined);
      await test.as(a, () =>
        test.db.transaction(
          (manager) => (
            afterCommit(async () => heard.push(await items.count())),
            manager.deleteAll(Item)
          ),
        ),
      );
      expect(heard).toEqual([
        ['undone', 'rollback', a],
        ['kept', 'commit', ['kept', 'last']],
        ['failed', 'rollback', a],
        0,
      ]);
    });

    it('lets an inner @ReadOnly see its rows, refuses its writes, and goes on', async () => {
      await transact(async () => {
        await add('1');
        expect(await within.readOnly(() => namesIn(items))).toEqual(['1']);
        expect(await codeOf(() => within.readOnly(() => add('x')))).toBe('READ_ONLY_VIOLATION');
        await add('2');
      });
      expect(await saved()).toEqual(['1', '2']);
    });

    it('is read-only with @ReadOnly, and then refuses the primary', () =>
      test.as(a, async () => {
        expect(await codeOf(() => within.readOnlyTransaction(() => add('x')))).toBe(
          'READ_ONLY_VIOLATION',
        );
        expect(
          await codeOf(() => within.readOnlyTransaction(() => within.primary(() => items.find()))),
        ).toBe('TRANSACTION_CONFLICT');
      }));

    it('applies an isolation level, and never ignores one', async () => {
      const { id } = await test.as(a, () => add('1'));
      const isSerializable = async () => {
        if (engine === 'postgres') {
          const [row] = await test.db.query('SHOW transaction_isolation');
          return row.transaction_isolation === 'serializable';
        }
        // Under this level alone a plain read locks.
        await items.findOneByOrFail({ id });
        const lock = () => items.query('SELECT * FROM item WHERE id = ? FOR UPDATE NOWAIT', [id]);
        const outcome = await within.none(() => lock().then(() => 'free', String));
        expect(outcome).toMatch(/^free$|Lock wait|NOWAIT is set/);
        return outcome !== 'free';
      };
      expect(await test.as(a, () => within.serializable(isSerializable))).toBe(true);
      expect(await transact(isSerializable)).toBe(false);
      expect(await codeOf(() => transact(() => within.serializable(() => add('2'))))).toBe(
        'TRANSACTION_CONFLICT',
      );
    });

    it('refuses raw SQL that would end it early', async () => {
      const ddl = engine !== 'postgres' ? ['TRUNCATE item', '# tidy\nTRUNCATE item'] : [];
      for (const sql of ['COMMIT', '/* done */ COMMIT', '-- done\nCOMMIT', ...ddl]) {
        expect(await codeOf(() => transact(() => add('1').then(() => test.db.query(sql))))).toBe(
          'TRANSACTION_CONFLICT',
        );
      }
      expect(await saved()).toEqual([]);
    });

    it('spans an Observable and an async generator', async () => {
      class Lazy {
        @Transactional() observed(names: string[]) {
          return from(names).pipe(mergeMap(add, 1));
        }
        @Transactional() async *generated(names: string[]) {
          for (const name of names) yield await add(name);
        }
      }
      const drain = async (steps: AsyncIterable<unknown>) => {
        for await (const step of steps) expect(step).toBeDefined();
      };
      await test.as(a, async () => {
        await firstValueFrom(new Lazy().observed(['1', '2']));
        await drain(new Lazy().generated(['3', '4']));
        await expect(firstValueFrom(new Lazy().observed(['x', 'x']))).rejects.toThrow(/duplicate/i);
        await expect(drain(new Lazy().generated(['y', 'y']))).rejects.toThrow(/duplicate/i);
      });
      expect(await saved()).toEqual(['1', '2', '3', '4']);
    });

    it('finishes 20 at once on a pool of 2, and never hangs when each wants two connections', async () => {
      const twenty = (work: (name: string) => Promise<unknown>) =>
        Promise.all(
          Array.from({ length: 20 }, (_, n) =>
            codeOf(() => transact(() => items.count().then(() => work(String(n))))),
          ),
        );
      expect(await twenty((name) => within.required(() => add(name)))).toEqual(
        Array(20).fill('no error'),
      );
      const outcomes = await twenty((name) => within.requiresNew(() => add(`new ${name}`)));
      expect(outcomes.filter((code) => code !== 'no error' && code !== 'POOL_EXHAUSTED')).toEqual(
        [],
      );
      expect(outcomes).toContain('POOL_EXHAUSTED');
      expect(await saved()).toHaveLength(
        20 + outcomes.filter((code) => code === 'no error').length,
      );
    });
  });
});
