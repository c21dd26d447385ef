import fc from 'fast-check';
import { PartitionProgress } from './kafka-partition';

const tenant = fc.constantFrom('a', 'b', 'c');
const step = fc.oneof(
  { weight: 4, arbitrary: fc.record({ read: fc.integer({ min: 1, max: 6 }) }) },
  fc.record({ down: tenant }),
  fc.record({ up: tenant }),
  fc.record({ retry: tenant }),
  fc.constant({ restart: true }),
);

describe('PartitionProgress', () => {
  it("gives each message once, in its tenant's order, through outages, retries and restarts", () => {
    const property = fc.property(
      fc.array(tenant, { maxLength: 40 }),
      fc.array(step, { maxLength: 60 }),
      (log, steps) => {
        let progress = new PartitionProgress();
        let position = 0;
        const down = new Set<string>();
        const done: number[] = [];
        const read = (count: number) => {
          for (; count > 0 && position < log.length; count--) {
            const [offset, of] = [BigInt(position), log[position]!];
            if (progress.isDue(offset, () => of)) {
              if (down.has(of)) progress.hold(of, offset);
              else done.push(position);
            }
            progress.pass(offset);
            position = Math.max(position + 1, Number(progress.resumeAt ?? 0));
            const committed = Number(progress.checkpoint?.offset ?? position);
            expect(done.filter((each) => each < committed)).toHaveLength(committed);
          }
        };
        const retry = (of: string) => {
          progress.release(of, 0n);
          position = Number(progress.resumeAt ?? position);
        };
        for (const each of steps) {
          if ('read' in each) read(each.read);
          else if ('down' in each) down.add(each.down);
          else if ('up' in each) down.delete(each.up);
          else if ('retry' in each) retry(each.retry);
          else {
            position = Number(progress.checkpoint?.offset ?? position);
            progress = new PartitionProgress(progress.checkpoint?.metadata);
          }
        }
        down.clear();
        [...'abc'].forEach(retry);
        read(Infinity);
        for (const of of 'abc') {
          const own = (offset: number) => log[offset] === of;
          expect(done.filter(own)).toEqual([...log.keys()].filter(own));
        }
        expect(progress.checkpoint).toBeUndefined();
      },
    );
    fc.assert(property, { seed: 11, numRuns: 500 });
  });

  it('holds no more tenants than the metadata of an offset has room for', () => {
    const progress = new PartitionProgress();
    const holds = Array.from({ length: 41 }, (_, index) =>
      progress.hold(String(index).padEnd(64, 'x'), 2n ** 62n + BigInt(index)),
    );
    expect(holds.indexOf(false)).toBe(40);
    expect(progress.checkpoint?.metadata.length).toBeLessThanOrEqual(4_096);
  });

  it('tells when retention has overtaken a held tenant, and goes on from what is left', () => {
    const progress = new PartitionProgress();
    progress.hold('a', 3n);
    progress.pass(9n);
    expect([progress.release('a', 5n), progress.resumeAt]).toEqual([true, 5n]);
  });

  it("follows the app's own seek, and ignores metadata that is not its own", () => {
    const progress = new PartitionProgress('tenancy:v1:{');
    progress.hold('a', 3n);
    progress.pass(9n);
    progress.seek(6n);
    expect([progress.isDue(6n, () => 'b'), progress.isDue(6n, () => 'a')]).toEqual([true, false]);
    progress.seek(0n);
    expect(progress.checkpoint).toBeUndefined();
  });
});
