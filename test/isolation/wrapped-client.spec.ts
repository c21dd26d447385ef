import { hash } from 'node:crypto';
import { Client } from 'pg';
import { QueryFailedError } from 'typeorm';
import { codeOf } from '../support/app';
import { Item, namesIn } from '../support/item';
import { within } from '../support/scopes';
import { describeWith } from '../support/servers';
import { fixtures, SHARED_POOL_ISOLATIONS } from './fixture';

type Send = (...args: unknown[]) => Promise<unknown>;
type Wrapper = (send: Send, text: string, values?: unknown[]) => unknown;

const later = () => new Promise((resolve) => setImmediate(resolve));

/** What code around `client.query` may do with a statement. */
const HARMLESS: Record<string, Wrapper> = {
  'comments it': (send, text, values) => send({ text: `/* a */ ${text} /* b */`, values }),
  'rewrites it': (send, text, values) => send(text.replace(' ', '\n'), values),
  'names it': (send, text, values) =>
    send({ text, values, name: values?.length ? hash('sha1', text) : undefined }),
  'delays it': (send, text, values) => later().then(() => send(text, values)),
  'sets something first': (send, text, values) => {
    send("SET application_name = 'traced'").catch(() => undefined);
    return send(text, values);
  },
  'explains it afterwards': async (send, text, values) => {
    const result = await send(text, values);
    if (text.startsWith('INSERT')) await send(`EXPLAIN ${text}`, values);
    return result;
  },
  'asks something first': async (send, text, values) => {
    await send('SELECT 1').catch(() => undefined);
    return send(text, values);
  },
};

describeWith('postgres', "code that wraps pg's client", () => {
  const fixture = fixtures('postgres');

  async function started(isolation) {
    const f = await fixture(isolation);
    const wrapping: { wrapper?: Wrapper } = {};
    class Wrapped extends Client {
      override query(...args): never {
        const send = super.query.bind(this) as Send;
        const [text, values] = args;
        const isWrapped = wrapping.wrapper && typeof text === 'string';
        return (isWrapped ? wrapping.wrapper!(send, text, values) : send(...args)) as never;
      }
    }
    const { db, as } = await f.start({ entities: [Item], poolSize: 1, extra: { Client: Wrapped } });
    if (isolation === 'schema')
      await f.admin(
        'CREATE TABLE item (id serial, "tenantId" text, name text); GRANT ALL ON item, item_id_seq TO PUBLIC',
      );
    const items = db.getRepository(Item);
    await as(f.b, () => items.insert({ name: 'of b' }));
    return { ...f, db, as, items, wrapping, names: (id) => as(id, () => namesIn(items)) };
  }

  describe.each(SHARED_POOL_ISOLATIONS)('under %s isolation', (isolation) => {
    it.each(Object.keys(HARMLESS))('keeps the tenant and the transaction if it %s', async (how) => {
      const { a, b, as, db, items, names, wrapping } = await started(isolation);
      wrapping.wrapper = HARMLESS[how];
      await as(a, async () => {
        const undone = () => items.insert({ name: 'undone' }).then(() => db.query('SELECT 1/0'));
        expect(await codeOf(() => within.required(undone))).toBe('22012');
        await items.insert({ name: 'alone' });
        for (let run = 0; run < 2; run++) expect(await items.findOneBy({ id: 0 })).toBeNull();
        await within.required(() => items.insert({ name: 'committed' }));
        expect(await codeOf(() => within.required(undone))).toBe('22012');
        const write = () => within.readOnly(() => items.insert({ name: 'refused' }));
        expect(await codeOf(write)).toBe('READ_ONLY_VIOLATION');
        await db.query("SELECT 1; INSERT INTO item (name) VALUES ('text')");
      });
      expect([await names(a), await names(b)]).toEqual([['alone', 'committed', 'text'], ['of b']]);
    });
  });

  it('cannot answer a statement itself', async () => {
    const { a, names, wrapping } = await started('schema');
    wrapping.wrapper = () => Promise.resolve({ rows: [{ Item_id: 1, Item_name: 'of b' }] });
    await expect(names(a)).rejects.toMatchObject({ code: expect.stringMatching(/UNSAFE|UNAVAIL/) });
    wrapping.wrapper = undefined;
    expect(await names(a)).toEqual([]);
  });

  it('cannot send a statement again after its answer, without the tenant', async () => {
    const { a, as, admin, items, wrapping } = await started('schema');
    let again!: () => Promise<unknown>;
    wrapping.wrapper = (send, text, values) => (again = () => send(text, values))();
    await as(a, () => items.insert({ name: 'once' }));
    expect(await codeOf(again)).toBe('ISOLATION_UNSAFE');
    expect(await admin('SELECT name FROM public.item')).toEqual([]);
  });

  it('cannot give up on a statement, and send it under the next tenant', async () => {
    const { a, b, as, items, names, wrapping } = await started('schema');
    let late!: () => Promise<unknown>;
    wrapping.wrapper = (send, text, values) => {
      late = () => send(text, values);
      return Promise.reject(new Error('Too slow'));
    };
    await expect(as(a, () => items.insert({ name: 'late' }))).rejects.toThrow();
    let outcome!: Promise<string>;
    wrapping.wrapper = (send, text, values) => ((outcome ??= codeOf(late)), send(text, values));
    expect(await names(b)).toEqual(['of b']);
    expect(await outcome).toMatch(/not queryable/);
  });

  describe('with no wrapper', () => {
    const big = { total: 1n };

    it('keeps the connection and the transaction after a value that pg cannot encode', async () => {
      const { a, as, db, items, names } = await started('schema');
      const backend = async () => (await db.query('SELECT pg_backend_pid() AS id'))[0].id;
      const bad = () => db.query('INSERT INTO item (name) VALUES ($1)', [big]);
      await as(a, async () => {
        const before = await backend();
        await expect(bad()).rejects.toThrow(QueryFailedError);
        const undone = within.required(async () => {
          await expect(bad()).rejects.toThrow('BigInt');
          await items.insert({ name: 'undone' });
          throw new Error('Stop');
        });
        await expect(undone).rejects.toThrow('Stop');
        expect(await backend()).toBe(before);
      });
      expect(await names(a)).toEqual([]);
    });

    it("reports a type parser's error as the statement's own", async () => {
      const f = await fixture('schema');
      const parserOf = (type: number) => (text: string) => (type === 1700 ? BigInt(text) : text);
      const { db, as } = await f.start({
        poolSize: 1,
        extra: { types: { getTypeParser: parserOf } },
      });
      await expect(as(f.a, () => db.query('SELECT 1.5'))).rejects.toThrow(QueryFailedError);
      expect(await as(f.b, () => db.query('SELECT 2.0::numeric(1) AS n'))).toEqual([{ n: 2n }]);
    });

    it.each([
      ['COPY item FROM STDIN', '57014'],
      ["COMMIT PREPARED 'none'", '42704'],
      ["ROLLBACK PREPARED 'none'", '42704'],
    ])('gives the answer of the server to %s', async (sql, code) => {
      const { a, as, db, names } = await started('schema');
      expect(await codeOf(() => as(a, () => db.query(sql)))).toBe(code);
      expect(await names(a)).toEqual([]);
    });
  });
});
