import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  byTenant,
  keepTenant,
  ReadOnly,
  TenancyError,
  TenantContext,
  TenantManager,
} from 'nestjs-typeorm-tenancy';
import {
  bufferCount,
  concatMap,
  debounceTime,
  finalize,
  lastValueFrom,
  map,
  mergeMap,
  NEVER,
  type Observable,
  of,
  range,
  scan,
  Subject,
  switchMap,
  take,
  toArray,
} from 'rxjs';
import { boot, type TestApp } from '../support/app';
import { waitFor } from '../support/servers';

let test: TestApp;
let context: TenantContext;
let manager: TenantManager;
let source: Subject<string>;
let seen: string[];

const who = () => context.get()?.id ?? 'nobody';
const emit = (id: string, ...values: string[]) =>
  test.as(id, () => values.forEach((value) => source.next(value)));
const record = (stream: Observable<unknown>) =>
  stream.subscribe({
    next: (value) => seen.push(`${String(value)}, heard as ${who()}`),
    error: (error: Error) => seen.push(error.message),
  });
const slowly = async (value: string) => {
  await sleep(2);
  return `${value} as ${who()}`;
};
const until = (count: number) => waitFor('the values', () => seen.length >= count);

beforeEach(async () => {
  test = await boot({ tenants: [{ id: 'a' }, { id: 'b' }] });
  [context, manager] = [test.app.get(TenantContext), test.app.get(TenantManager)];
  source = new Subject();
  seen = [];
});

afterEach(() => test.close());

describe('a shared stream with neither operator', () => {
  it('runs a queued value as the tenant before it, which is the fault that they mend', async () => {
    record(source.pipe(concatMap(slowly)));
    await Promise.all([emit('a', 'of a'), emit('b', 'of b')]);
    await until(2);
    expect(seen[1]).toBe('of b as a, heard as a');
  });

  it("fails, in a result made for one tenant, at another's value, and passes one of no tenant", async () => {
    record(await test.as('a', () => source.pipe(map((value) => `${value} as ${who()}`))));
    await emit('a', 'own');
    source.next('announcement');
    await emit('b', 'secret');
    expect(seen).toEqual([
      'own as a, heard as nobody',
      'announcement as nobody, heard as nobody',
      expect.stringMatching(/^TENANT_LOCKED: .*keepTenant\(\)/),
    ]);
  });
});

describe('keepTenant()', () => {
  it("runs what follows as each subscriber's tenant, or as none, whoever emits", async () => {
    const stream = source.pipe(keepTenant(), switchMap(slowly));
    for (const id of ['a', 'b']) await test.as(id, () => void record(stream));
    record(stream);
    await emit('b', 'x');
    await until(3);
    expect(seen.sort()).toEqual([
      'x as a, heard as a',
      'x as b, heard as b',
      'x as nobody, heard as nobody',
    ]);
  });

  it("keeps the rest of the subscriber's async context too", () => {
    const user = new AsyncLocalStorage<string>();
    user.run('subscriber', () =>
      record(
        source.pipe(
          keepTenant(),
          map(() => user.getStore()),
        ),
      ),
    );
    user.run('emitter', () => source.next('x'));
    expect(seen).toEqual(['subscriber, heard as nobody']);
  });

  it('unsubscribes from its source, also from one that emits at once', async () => {
    record(source.pipe(keepTenant())).unsubscribe();
    expect(source.observed).toBe(false);
    const endless = range(0, Infinity).pipe(keepTenant(), take(2), toArray());
    expect(await lastValueFrom(endless)).toEqual([0, 1]);
  });
});

describe('byTenant()', () => {
  it("keeps each tenant's order, and runs and emits as that tenant", async () => {
    record(source.pipe(byTenant(concatMap(slowly))));
    await Promise.all([emit('a', '1', '2', '3'), emit('b', '4', '5')]);
    source.next('6');
    await until(6);
    const of = (id: string) => seen.filter((line) => line.endsWith(`as ${id}, heard as ${id}`));
    expect(['a', 'b', 'nobody'].map((id) => of(id).map((line) => line[0]))).toEqual([
      ['1', '2', '3'],
      ['4', '5'],
      ['6'],
    ]);
  });

  it('debounces and buffers within a tenant only', async () => {
    record(source.pipe(byTenant(bufferCount(2), debounceTime(20), map(String))));
    for (const value of '1234') await emit(Number(value) % 2 ? 'a' : 'b', value);
    await until(2);
    expect(seen.sort()).toEqual(['1,3, heard as a', '2,4, heard as b']);
  });

  it("keeps the emitter's tenant through a decorated method that is called with none", async () => {
    class Sagas {
      @ReadOnly() saga() {
        return source.pipe(byTenant(concatMap(slowly)));
      }
    }
    record(new Sagas().saga());
    await emit('b', 'x');
    await until(1);
    expect(seen).toEqual(['x as b, heard as b']);
  });

  it('completes once its source and the work of every tenant have', async () => {
    const all = lastValueFrom(source.pipe(byTenant(concatMap(slowly)), toArray()));
    await Promise.all([emit('a', '1', '2'), emit('b', '3')]);
    source.complete();
    expect((await all).sort()).toEqual(['1 as a', '2 as a', '3 as b']);
  });

  it('lets an idle tenant go, with what it had buffered, and starts anew at its next value', async () => {
    const ended: string[] = [];
    const noteEnd = finalize<string[]>(() => ended.push(who()));
    record(source.pipe(byTenant(bufferCount(5), noteEnd, { idleMs: 30 })));
    await emit('a', '1', '2');
    await until(1);
    await emit('a', '3');
    await until(2);
    expect([seen, ended]).toEqual([
      ['1,2, heard as a', '3, heard as a'],
      ['a', 'a'],
    ]);
  });

  it.each(['suspend', 'remove'] as const)('lets a tenant go on %s, and goes on', async (end) => {
    const ended: string[] = [];
    const work = mergeMap((value: string) => (value === 'wait' ? NEVER : of(value)));
    record(
      source.pipe(
        byTenant(
          work,
          finalize(() => ended.push(who())),
        ),
      ),
    );
    await emit('a', 'wait');
    await emit('b', 'wait');
    await manager[end]('a');
    await waitFor('the end', () => ended.length > 0);
    await emit('b', 'x');
    expect([ended, seen]).toEqual([['a'], ['x, heard as b']]);
  });

  it("gives a new tenant nothing of a removed one's state", async () => {
    record(source.pipe(byTenant(scan((all, value) => all + value, ''))));
    await emit('a', 'old');
    await manager.remove('a');
    await manager.create({ id: 'a' });
    await emit('a', 'new');
    expect(seen).toEqual(['old, heard as a', 'new, heard as a']);
  });

  it("outlives the refusal of one tenant's work, and ends at any other error", async () => {
    const work = map((value: string) => {
      if (value === 'refused') throw new TenancyError('TENANT_SUSPENDED', 'Suspended.');
      if (value === 'bug') throw new Error('A bug');
      return value;
    });
    record(source.pipe(byTenant(work)));
    await emit('a', 'refused');
    await emit('b', 'x', 'bug', 'y');
    expect(seen).toEqual(['x, heard as b', 'A bug']);
    expect(test.logs).toContainEqual(expect.stringContaining('dropped the values of "a"'));
  });

  it("stops one tenant's operators, and logs why, when another emits inside them", async () => {
    const inner = new Subject<string>();
    const work = mergeMap((value: string) => (value === 'wait' ? inner : of(value)));
    record(
      source.pipe(
        byTenant(
          work,
          map((value) => `${value} as ${who()}`),
        ),
      ),
    );
    await emit('a', 'wait');
    inner.next('announcement');
    await test.as('b', () => inner.next('secret'));
    await Promise.all([emit('a', 'x'), emit('b', 'y')]);
    expect(seen).toEqual([
      'announcement as a, heard as a',
      'x as a, heard as a',
      'y as b, heard as b',
    ]);
    expect(test.logs).toContainEqual(expect.stringMatching(/for "a": TENANT_LOCKED: .*keepTenant/));
  });

  it('releases every tenant when it is unsubscribed', async () => {
    const ended: string[] = [];
    const subscription = record(source.pipe(byTenant(finalize(() => ended.push(who())))));
    await Promise.all([emit('a', '1'), emit('b', '2')]);
    subscription.unsubscribe();
    expect([ended.sort(), source.observed]).toEqual([['a', 'b'], false]);
  });

  it.each([[[]], [[{}]], [['x', take(1)]], [[take(1), { idleMs: 0 }]]])('refuses %p', (args) => {
    expect(() => Reflect.apply(byTenant, undefined, args)).toThrow('OPTIONS_INVALID');
  });
});
