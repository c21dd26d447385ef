// One run of the property test: a tenant is written to, moved, exported and imported, beside its twin.
import { AsyncResource } from 'node:async_hooks';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import type { Isolation } from 'nestjs-typeorm-tenancy';
import { Copier } from '../../../libs/tenancy/src/transfer/copying';
import type { Random } from '../../support/random';
import { PATIENT } from '../world';
import { checkOf, foreignKeyOf } from './migration';
import type { Schema } from './random-schema';
import { RandomWrites, type Write } from './random-writes';
import type { Tenant, TwinApp } from './twins';

/** SQLSTATE's classes for a broken constraint, and for a row that one statement changes twice. */
const BREAKS_CONSTRAINT = /^(?:23|27)/;
/** The rounds of catching up that are followed by writes. The last one's are left for the pause. */
const ROUNDS_WITH_WRITES = 3;

/** What one list has more often than another. */
function surplus(list: readonly string[], other: readonly string[]): string[] {
  const counts = new Map<string, number>();
  for (const each of other) counts.set(each, (counts.get(each) ?? 0) + 1);
  return list.filter((each) => counts.set(each, (counts.get(each) ?? 0) - 1).get(each)! < 0);
}

function expectSame(what: string, found: readonly string[], wanted: readonly string[]): void {
  const [extra, lost] = [surplus(found, wanted), surplus(wanted, found)];
  expect({ what, extra, lost }).toEqual({ what, extra: [], lost: [] });
}

export class Journey {
  /** What has been done, for the report of a failure. */
  readonly log: string[] = [];
  /** How many writes were accepted while a move ran, and how many rows were compared. */
  readonly counts = { writesInMoves: 0, rows: 0 };
  readonly #writes: RandomWrites;
  readonly #isolations: Isolation[];
  readonly #twin: Tenant;
  readonly #neighbour: Tenant;
  #neighboursRows: string[] = [];
  #tenant: Tenant;
  #accepted = 0;

  constructor(
    private readonly app: TwinApp,
    private readonly schema: Schema,
    private readonly random: Random,
  ) {
    this.#writes = new RandomWrites(random, schema);
    this.#isolations = schema.allowsRows ? ['row', 'schema', 'database'] : ['schema', 'database'];
    this.#tenant = app.tenant('acme', random.pick(this.#isolations));
    this.#twin = app.tenant('twin', random.pick(['schema', 'database'] as const));
    this.#neighbour = app.tenant('other', 'row');
  }

  async begin(): Promise<void> {
    const { app, schema, random } = this;
    this.log.push(`-- starts in ${this.#tenant.isolation}, its twin in ${this.#twin.isolation}`);
    for (const each of [this.#tenant, this.#twin, ...(schema.allowsRows ? [this.#neighbour] : [])])
      await app.manager.create({ id: each.id, dataSources: app.dataSourcesOf(each) });
    if (schema.allowsRows) await this.#fillNeighbour();
    for (const table of schema.tables)
      for (let left = random.between(0, 6); left > 0; left--)
        await this.#send(await this.#writes.insert(table, this.#readTwin));
    await this.write();
    if (!schema.allowsRows) await this.#breakUncheckedConstraints();
  }

  /** Random writes, most of them to a few tables that are near each other. */
  async write(): Promise<void> {
    const { random, schema } = this;
    const first = random.between(0, Math.max(0, schema.tables.length - 5));
    const near = schema.tables.slice(first, first + 5);
    for (let left = random.between(5, 25 + schema.tables.length / 3); left > 0; left--) {
      const table = random.pick(random.chance(0.7) ? near : schema.tables);
      if (schema.sequences.length > 0 && random.chance(0.1)) await this.#useSequence();
      await this.#send(
        await this.#writes.next(table, this.#readTwin, this.#tenant.isolation === 'row'),
      );
    }
  }

  async move(): Promise<void> {
    const { app } = this;
    const from = this.#tenant;
    const isolation = this.random.pick(this.#isolations.filter((each) => each !== from.isolation));
    const to = { ...from, isolation };
    this.log.push(`-- moves to ${isolation}`);
    const before = this.#accepted;
    const results = await this.#writingMeanwhile(() =>
      app.transfer.move(from.id, app.dataSourcesOf(to), { ...PATIENT, dropOld: true }),
    );
    this.counts.writesInMoves += this.#accepted - before;
    expect(results).toMatchObject([{ status: 'moved', droppedOld: true }]);
    this.#tenant = to;
    await this.compare(from);
    await this.#expectGone(from);
  }

  /** Exports the tenant, drops it, and imports it under another id. */
  async restore(): Promise<void> {
    const { app } = this;
    const from = this.#tenant;
    const to = app.tenant('copy', this.random.pick(this.#isolations));
    this.log.push(`-- is exported, dropped, and imported to ${to.isolation}`);
    const archive = await buffer(await app.transfer.export(from.id));
    await app.manager.remove(from.id, { drop: true });
    await this.#expectGone(from);
    await app.transfer.import(Readable.from([archive]), {
      id: to.id,
      dataSources: app.dataSourcesOf(to),
    });
    this.#tenant = to;
    await this.compare(from);
  }

  /** @param from Where the tenant has just come from. */
  async compare(from?: Tenant): Promise<void> {
    const { app } = this;
    const [tenant, twin] = [this.#tenant, this.#twin];
    const [found, wanted] = await Promise.all([app.dump(tenant), app.dump(twin)]);
    const rows = app.rowsIn(wanted, twin);
    this.counts.rows += rows.length;
    expectSame('rows', app.rowsIn(found, tenant), rows);
    if (tenant.isolation === 'row')
      expectSame("the neighbour's rows", app.rowsIn(found, this.#neighbour), this.#neighboursRows);
    else if (tenant.isolation === twin.isolation || this.schema.engine !== 'postgres')
      expectSame('definitions', app.definitionsIn(found, tenant), app.definitionsIn(wanted, twin));

    // Numbers may be skipped where row tenants share them, and a move does not set MySQL's counter back
    // after a TRUNCATE. The twin then skips them too.
    const wasInRows = from && [from, tenant].some(({ isolation }) => isolation === 'row');
    const since = this.log.slice(
      this.log.findLastIndex((each) => /^-- (?:moves|is exp)/.test(each)),
    );
    for (const { name } of this.schema.sequences)
      expect([...wanted.numbers.keys()]).toContain(name);
    for (const [name, twins] of wanted.numbers) {
      if (name.includes('migrations') || name.includes('tenancy_')) continue;
      const next = found.numbers.get(name);
      const step = this.schema.sequences.find((each) => each.name === name)?.step ?? 1;
      const maySkip = wasInRows || (from && since.includes(`TRUNCATE ${name}`));
      if (maySkip && next !== undefined && (next - twins) * BigInt(step) > 0n)
        await app.operate(twin, this.#restarting(name, next));
      else expect({ name, next }).toEqual({ name, next: twins });
    }
  }

  readonly #readTwin = (sql: string) => this.app.query(this.#twin, sql);

  /** Resolves to false if the write breaks a constraint. */
  #attempt(tenant: Tenant, write: Write): Promise<boolean> {
    return this.app.write(tenant, write).then(
      () => true,
      (error: { code?: string; sqlState?: string }) => {
        if (BREAKS_CONSTRAINT.test(error.sqlState ?? error.code ?? '')) return false;
        throw error as Error;
      },
    );
  }

  /** The tenant must accept what its twin accepts, and nothing else. */
  async #send(write: Write): Promise<void> {
    if (write.length === 0) return;
    this.log.push(write.join('; '));
    if (await this.#attempt(this.#twin, write)) {
      await this.app.write(this.#tenant, write);
      this.#accepted++;
    } else {
      this.log.push('-- which the twin refuses');
      expect({ write, isAccepted: await this.#attempt(this.#tenant, write) }).toEqual({
        write,
        isAccepted: false,
      });
    }
  }

  async #operateOnBoth(sql: string): Promise<void> {
    this.log.push(sql);
    for (const each of [this.#twin, this.#tenant]) await this.app.operate(each, sql);
  }

  #restarting(name: string, next: bigint | number): string {
    return name.startsWith('`')
      ? `ALTER TABLE ${name} AUTO_INCREMENT = ${next}`
      : this.schema.engine === 'postgres'
        ? `SELECT setval('${name.replaceAll("'", "''")}', ${next}, false)`
        : `ALTER SEQUENCE ${name} RESTART WITH ${next}`;
  }

  /** Takes a number. In a tenant's own placement it may also set the sequence, forward or back. */
  async #useSequence(): Promise<void> {
    const { random, schema } = this;
    const { name, step } = random.pick(schema.sequences);
    const named = schema.engine === 'postgres' ? `'${name}'` : name;
    if (this.#tenant.isolation !== 'row' && random.chance(0.3)) {
      const value = random.between(1, 5_000) * step;
      return this.#operateOnBoth(`SELECT setval(${named}, ${value}, ${random.chance(0.5)})`);
    }
    const sql = `SELECT nextval(${named}) AS number`;
    this.log.push(sql);
    expect(await this.app.query(this.#tenant, sql)).toEqual(await this.#readTwin(sql));
  }

  /** Another row tenant, whose keys are none that the tenant will take. */
  async #fillNeighbour(): Promise<void> {
    const { app } = this;
    const read = (sql: string) => app.query(this.#neighbour, sql);
    for (const table of this.schema.tables)
      await this.#attempt(this.#neighbour, await this.#writes.insert(table, read, 'keys'));
    this.#neighboursRows = app.rowsIn(await app.dump(this.#neighbour), this.#neighbour);
  }

  /** Leaves rows as if they were older than a NOT VALID constraint. */
  async #breakUncheckedConstraints(): Promise<void> {
    for (const [index, table] of this.schema.tables.entries()) {
      const unchecked = table.references
        .filter(({ rules }) => rules.endsWith('NOT VALID'))
        .map((each) => [each.name, foreignKeyOf(each), this.#writes.unused(each.columns)]);
      if (table.check) unchecked.push([`check${index}`, checkOf(table, index), 'amount = -9']);
      if (unchecked.length === 0) continue;
      const [names, definitions, values] = [0, 1, 2].map((at) => unchecked.map((each) => each[at]));
      await this.#operateOnBoth(
        `ALTER TABLE ${table.id} DROP CONSTRAINT ${names!.join(', DROP CONSTRAINT ')}`,
      );
      await this.#operateOnBoth(
        `UPDATE ${table.id} SET ${values!.join(', ')} WHERE mark = (SELECT min(mark) FROM ${table.id})`,
      );
      await this.#operateOnBoth(`ALTER TABLE ${table.id} ADD ${definitions!.join(', ADD ')}`);
    }
  }

  async #expectGone(old: Tenant): Promise<void> {
    const { app } = this;
    if (!(await app.exists(old))) return;
    const left = await app.dump(old);
    expectSame('rows left behind', app.rowsIn(left, old), []);
    if (old.isolation === 'row')
      expectSame("the neighbour's rows", app.rowsIn(left, this.#neighbour), this.#neighboursRows);
  }

  /**
   * Writes while a move copies its snapshot, and after its rounds of catching up. `onProgress` cannot
   * make the move wait for them, so its steps are wrapped.
   */
  async #writingMeanwhile<T>(move: () => Promise<T>): Promise<T> {
    const write = AsyncResource.bind((when: string) => (this.log.push(`-- ${when}`), this.write()));
    const { copyAll, catchUp } = Object.getOwnPropertyDescriptors(Copier.prototype);
    let rounds = 0;
    Copier.prototype.copyAll = async function (onRows) {
      let writing: Promise<void> | undefined;
      await write('before the copy');
      await copyAll.value!.call(this, (count) => {
        (writing ??= write('during the copy')).catch(() => undefined);
        onRows(count);
      });
      await (writing ?? write('after the copy'));
    };
    Copier.prototype.catchUp = async function (...given) {
      await catchUp.value!.apply(this, given);
      if (++rounds <= ROUNDS_WITH_WRITES) await write(`after round ${rounds} of catching up`);
    };
    try {
      return await move();
    } finally {
      Object.defineProperties(Copier.prototype, { copyAll, catchUp });
    }
  }
}
