import fc from 'fast-check';
import { isOver, newRun, withClaim } from './job-run';

const LEASE_MS = 1_000;

const steps = fc.array(
  fc.record({ who: fc.nat(2), does: fc.constantFrom('claim', 'claim', 'finish', 'finish', 'die') }),
  { maxLength: 60 },
);

describe('a shared run', () => {
  it("gives each tenant to one claimant, and only a dead one's to a second", () => {
    const property = fc.property(
      fc.nat(12),
      fc.integer({ min: 1, max: 3 }),
      steps,
      (count, capacity, script) => {
        const upcoming = Array.from({ length: count }, (_, n) => `t${String(n).padStart(2, '0')}`);
        let [run, now, born] = [newRun('run', 0), 0, 0];
        const newClaimant = () => ({ id: `c${born++}`, started: new Map<string, boolean>() });
        const claimants = [newClaimant(), newClaimant(), newClaimant()];
        const [starts, lost]: string[][] = [[], []];

        function claim({ id, started }: (typeof claimants)[number]) {
          run = withClaim(
            run,
            { id, started, capacity, upcoming, hasSeenAll: true, leaseMs: LEASE_MS },
            now,
          );
          const keys = run.claims[id]?.keys ?? [];
          expect(keys.length).toBeLessThanOrEqual(capacity);
          for (const key of started.keys()) if (!keys.includes(key)) started.delete(key);
          for (const key of keys)
            if (!started.has(key)) starts!.push(started.set(key, false) && key);
        }
        function finish({ started }: (typeof claimants)[number]) {
          for (const key of started.keys()) started.set(key, true);
        }
        function passTime() {
          now += LEASE_MS / 2;
          claimants.forEach(claim);
        }

        for (const { who, does } of script) {
          const claimant = claimants[who]!;
          if (does === 'claim') passTime();
          else if (does === 'finish') finish(claimant);
          else {
            lost!.push(...claimant.started.keys());
            claimants[who] = newClaimant();
          }
        }
        for (let round = 0; round < 30 && !isOver(run); round++) {
          claimants.forEach(finish);
          passTime();
        }
        expect(isOver(run)).toBe(true);
        expect(starts!.sort()).toEqual([...upcoming, ...lost!].sort());
      },
    );
    fc.assert(property, { seed: 18, numRuns: 300 });
  });
});
