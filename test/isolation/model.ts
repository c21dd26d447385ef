import fc from 'fast-check';

export const TENANT_COUNT = 5;

export type Scope = 'required' | 'requiresNew' | 'nested' | 'none' | 'readOnly' | 'switchTo';

export type Step =
  | { kind: 'insert' | 'read'; raw: boolean }
  | { kind: 'delete'; row: number }
  | { kind: 'throw' | 'badSql' }
  | { kind: Scope; tenant: number; caught: boolean; steps: Step[] };

const simpleStep = fc.oneof(
  {
    weight: 8,
    arbitrary: fc.record({ kind: fc.constantFrom('insert', 'read'), raw: fc.boolean() }),
  },
  { weight: 2, arbitrary: fc.record({ kind: fc.constant('delete'), row: fc.nat(5) }) },
  { weight: 1, arbitrary: fc.record({ kind: fc.constantFrom('throw', 'badSql') }) },
);

function scope(kinds: Scope[], depth: number): fc.Arbitrary<Step> {
  const inner: Scope[] = ['required', 'requiresNew', 'nested', 'none', 'readOnly', 'switchTo'];
  const step = depth === 0 ? simpleStep : fc.oneof(simpleStep, scope(inner, depth - 1));
  return (
    fc
      .record({
        kind: fc.constantFrom(...kinds),
        tenant: fc.nat(TENANT_COUNT - 1),
        caught: fc.boolean(),
        steps: fc.array(step, { minLength: 1, maxLength: 4 }),
      })
      // A caller cannot go on in a transaction that a failed step was a part of.
      .map((s) => ({ ...s, caught: s.caught && s.kind !== 'required' && s.kind !== 'readOnly' }))
  );
}

/** A delete could wait for ever on a row that the caller's own suspended transaction has locked. */
function withoutSelfBlocking(steps: Step[], inTransaction = false, suspended = false): Step[] {
  return steps.flatMap((step): Step[] => {
    if (!('steps' in step)) return suspended && step.kind === 'delete' ? [] : [step];
    const leaves = ['requiresNew', 'none', 'switchTo'].includes(step.kind);
    const opens = ['required', 'requiresNew', 'nested'].includes(step.kind);
    const inside = opens || (inTransaction && !leaves);
    return [
      {
        ...step,
        steps: withoutSelfBlocking(step.steps, inside, suspended || (inTransaction && leaves)),
      },
    ];
  });
}

/** One caller's requests, each for some tenant. */
export const program = fc
  .array(scope(['switchTo'], 3), { minLength: 1, maxLength: 4 })
  .map((units) => withoutSelfBlocking(units.map((unit) => ({ ...unit, caught: true }))));

/** What a run saw: the rows of each read, each caught failure, and at last each tenant's rows. */
export type Trace = (number[] | 'failed')[];

type Change = { row: number; exists: boolean };

interface Context {
  tenant: number;
  readOnly: boolean;
  transaction?: Change[];
}

/** What a program must see: sets of row numbers, and transactions as lists of changes. */
export function expectedTrace(steps: Step[]): Trace {
  const tables = Array.from({ length: TENANT_COUNT }, () => new Set<number>());
  const trace: Trace = [];
  let nextRow = 0;

  const apply = (rows: Set<number>, changes: Change[]) => {
    for (const { row, exists } of changes) void (exists ? rows.add(row) : rows.delete(row));
    return rows;
  };
  const visible = (at: Context) => apply(new Set(tables[at.tenant]), at.transaction ?? []);
  const write = (at: Context, changes: Change[]) =>
    void (at.transaction?.push(...changes) ?? apply(tables[at.tenant]!, changes));
  const sorted = (rows: Set<number>) => [...rows].sort((x, y) => x - y);

  function enter(step: Extract<Step, { steps: Step[] }>, at: Context): boolean {
    const all = (inside: Context) => step.steps.every((inner) => succeeds(inner, inside));
    const outside = { ...at, transaction: undefined };
    if (step.kind === 'readOnly') return all({ ...at, readOnly: true });
    if (step.kind === 'none') return all(outside);
    if (step.kind === 'switchTo') return all({ ...outside, tenant: step.tenant });
    const parent = step.kind === 'requiresNew' ? outside : at;
    const inherited = parent.transaction ?? [];
    const transaction = [...inherited];
    if (!all({ ...at, transaction })) return false;
    write(parent, transaction.slice(inherited.length));
    return true;
  }

  function succeeds(step: Step, at: Context): boolean {
    if ('steps' in step) {
      if (enter(step, at)) return true;
      if (step.caught) trace.push('failed');
      return step.caught;
    }
    if (step.kind === 'read') trace.push(sorted(visible(at)));
    else if (step.kind === 'throw' || step.kind === 'badSql' || at.readOnly) return false;
    else if (step.kind === 'insert') write(at, [{ row: nextRow++, exists: true }]);
    else if (step.kind === 'delete' && visible(at).has(step.row))
      write(at, [{ row: step.row, exists: false }]);
    return true;
  }

  for (const step of steps) succeeds(step, { tenant: 0, readOnly: false });
  return [...trace, ...tables.map(sorted)];
}
